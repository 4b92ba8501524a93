// The C interface of the time stepping. torch_ch/_stepping/abi.py mirrors ChProblem.
#pragma once

#include "../api.h"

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

// A time-stepping preset. ch_restore takes the rest from a ChProblem without fields, whose report
// has the stages' steps as further columns. torch_ch/_stepping/fused.py mirrors it.
struct ChRestore {
  int32_t coarse_to_fine;
  double confidence, movable_below, blown_up;
  double mapping_from[2];  // the shares of variance at which the second and the third begin
  double mappings[3][4];   // amplitude, base, contrast, and whether thin samples hold
  const void* fidelity;    // (images), or null to hold known pixels still
};

// Device memory for the CUDA library, all of it torch's. torch_ch/_stepping/cuda_backend.py mirrors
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
