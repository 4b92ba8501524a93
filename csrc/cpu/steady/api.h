// The C interface of the steady solver. Its constants have their values, and their explanations,
// in the Python classes that are named here.
#pragma once

#include "../../api.h"

// `Visit` in torch_ch/_steady/passes.py.
struct ChVisit {
  int32_t steps;
  double lowest, tension, eta;
  int32_t blurs;
};

// `Steering` in torch_ch/_steady/steering.py.
struct ChSteering {
  double trust, trace_floor, damping, inverse_damping;
};

// `Steered` in torch_ch/_steady/passes.py.
struct ChSteered {
  ChVisit first, later;
  double tension_growth;
  int32_t growing_levels, twice_from;
  double overshoot;
  ChSteering steering;
};

// `Smooth` in torch_ch/_steady/smooth.py.
struct ChSmooth {
  int32_t finest_steps, coarser_steps;
  double finest_lowest, coarser_lowest, float32_tolerance, float64_tolerance;
  int32_t most_iterations;
};

// `Holding` in torch_ch/_steady/pyramid.py.
struct ChHolding {
  double outweighed, solid, nothing_known;
};

enum ChTone : int32_t { kChAutoTone = 0, kChBinary = 1, kChGrey = 2 };

// One call of ch_fill. torch_ch/_steady/native_fill.py mirrors it.
struct ChFill {
  int32_t passes, tone, clamps;
  int64_t channels;  // successive images that make one picture
  // So many successive images alternate in `pixels` and `result`, or 1. Not in a backward pass.
  int64_t interleaved;
  int64_t tape_bytes;  // of steps that the backward pass of one image may keep
  ChHolding holding;
  double contrast, rounding;
  double spacing[3];
  const ChSteered* steered;  // this, or else `smooth`
  const ChSmooth* smooth;
  const void* guess;  // or null; float for bytes, else like the pixels

  // The backward pass, if `grad_result` is set. `grad_guess` arrives zeroed, or is null.
  const void* grad_result;
  void* grad_pixels;
  void* grad_guess;
};
