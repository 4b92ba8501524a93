// The C interface of the native libraries. torch_ch/_solver/abi.py mirrors it field for field.
#pragma once

#include <cstdint>

#define CH_EXPORT extern "C" __attribute__((visibility("default")))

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

  int32_t cancelled;  // another thread sets it to end the call
};
