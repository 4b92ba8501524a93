// The C interface of the native libraries. torch_ch/_solver/abi.py mirrors it field for field.
#pragma once

#include <cstdint>

#if defined(_WIN32)
#define CH_EXPORT extern "C" __declspec(dllexport)
#else
#define CH_EXPORT extern "C" __attribute__((visibility("default")))
#endif

enum ChStatus : int32_t { kChOk = 0, kChOutOfMemory = 1, kChInternalError = 2 };

// The columns of ChProblem::report.
enum ChReport { kChIterations = 0, kChResidual = 1, kChReportSize = 2 };

// Arrays are C-contiguous, and hold float or double as `is_double` says. A field has the shape
// (images, *size), with fewer than 2^31 cells an image.
struct ChProblem {
  int32_t is_double, dims, sequential, degenerate, logarithmic, stages, max_iterations, threads;
  int64_t images;
  int64_t size[3];  // padded with ones in front
  double dx[3];
  double theta, theta_c, tolerance;
  const int64_t* steps;  // (stages), in host memory
  const void* epsilon;   // (images, stages)
  const void* dt;        // (images, stages)
  const void* start;
  const void* target;  // this and `fidelity`, or else `movable`
  const void* fidelity;
  const uint8_t* movable;  // cells where it is zero keep their value
  void* result;            // may be `start` itself
  void* report;            // (images, kChReportSize), zeroed; a failure leaves an infinite residual

  // The backward pass. All but `grad_result` arrive zeroed; those of target and fidelity may be
  // null.
  const void* grad_result;
  void* grad_start;
  void* grad_target;
  void* grad_fidelity;
  void* grad_epsilon;
  void* grad_dt;

  const int32_t* cancelled;  // null, or a flag that another thread sets to end the call
};

// What a call found that the caller must put into words.
enum ChNote : int32_t { kChOddRange = 1, kChCutOff = 2, kChBlownUp = 4, kChUnsettled = 8 };

// Pixels in their own units, for the CPU's ch_restore, ch_steered and ch_smooth. They survey every
// image first, and do no more if a known pixel is not finite. torch_ch/_op/images.py mirrors it.
struct ChImages {
  int32_t pixel_bytes;  // 1 for bytes, 4 for floats, 8 for doubles
  int32_t dims, threads, has_range;
  int32_t notes;  // an output: a sum of ChNote
  int64_t count;
  int64_t mask_repeat, ignore_repeat;  // how many successive images share a plane
  int64_t size[3];                     // padded with ones in front
  double low, high;                    // the value range, if it has one
  double margin;                       // of that range: known pixels further out are odd
  const void* pixels;
  const uint8_t* mask;    // non-zero where damaged; if null, NaN is the damage
  const uint8_t* ignore;  // or null
  void* result;
  double* known_range;       // an output, (count, 2); the low is NaN if a pixel is not finite
  const int32_t* cancelled;  // as in ChProblem, whose own flag ch_restore reads
};

// A time-stepping preset. ch_restore takes the rest from a ChProblem without fields, whose report
// has the stages' steps as further columns. torch_ch/_op/fused.py mirrors it.
struct ChRestore {
  int32_t coarse_to_fine;
  double confidence, movable_below, blown_up;
  double treatment_from[2];  // the shares of variance at which the second and the third begin
  double treatments[3][3];   // amplitude, base and contrast
  const void* fidelity;      // (images), or null to hold known pixels still
};

enum ChTone : int32_t { kChAutoTone = 0, kChBinary = 1, kChGrey = 2 };

// A steady-state preset. torch_ch/_op/native_fill.py mirrors it.
struct ChFill {
  int32_t passes, tone, clamps;
  int64_t channels;  // successive images that make one picture
  double movable_below, contrast, rounding;
  double spacing[3];
  double constants[14];  // the preset's own
  const void* guess;     // or null; float for bytes, else like the pixels

  // The backward pass, if `grad_result` is set. `grad_guess` arrives zeroed, or is null.
  const void* grad_result;
  void* grad_pixels;
  void* grad_guess;
};

// Device memory for the CUDA library, all of it torch's. torch_ch/_solver/cuda_backend.py mirrors
// it. `lines` is the largest number of lines along one axis.
struct ChWorkspace {
  int32_t device;
  int32_t shared_bytes;  // images that need no more stay in shared memory
  int64_t lines;
  void* stream;
  const int64_t* steps;  // a device copy of the problem's
  void* change;          // (dims, images, cells), zeroed
  void* scratch;         // (images, cells, 5)
  void* tape;            // (steps, dims, images, cells), or null
  void* line_report;     // (images, lines, kChReportSize), zeroed
  void* line_gradient;   // (images, lines, stages, 2), zeroed: in log(epsilon) and log(dt)
};
