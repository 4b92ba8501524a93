// The C interface of the steady solver. Its constants have their values, and their explanations,
// in the Python classes that are named here.
#pragma once

#include "../../api.h"

// `Relaxation` in torch_ch/_steady/passes.py.
struct ChRelaxation {
  int32_t steps;
  double lowest, kappa, eta;
  int32_t blurs;
};

// `PerPass` in torch_ch/_steady/passes.py.
struct ChPerPass {
  ChRelaxation first, later;
};

// `Steering` in torch_ch/_steady/steering.py.
struct ChSteering {
  double known_weight, trace_floor, damping, inverse_damping, faintest, largest_scale;
};

// `Steered` in torch_ch/_steady/passes.py.
struct ChSteered {
  ChPerPass finest, coarser;
  int32_t joint;
  double kappa_growth;
  int32_t growing_levels, twice_from;
  double overshoot;
  ChSteering steering;
};

// `Smooth` in torch_ch/_steady/smooth.py.
struct ChSmooth {
  int32_t finest_steps, coarser_steps;
  double finest_lowest, coarser_lowest, float32_tolerance, float64_tolerance;
  int32_t most_iterations, most_walled_iterations;
  double shortest_walled_step;
};

// `DirichletRule` in torch_ch/_steady/pyramid.py.
struct ChDirichletRule {
  double share_ratio, full_share, nothing_known;
};

enum ChTone : int32_t { kChAutoTone = 0, kChBinary = 1, kChGrey = 2 };

// One call of ch_fill. torch_ch/_steady/native_fill.py mirrors it.
struct ChFill {
  int32_t passes, tone, clamps;
  int32_t shares_tone;  // whether a picture's channels are sharpened all or none
  int64_t tape_bytes;   // of steps that the backward pass of one picture may keep
  ChDirichletRule dirichlet_rule;
  double contrast, rounding;
  double spacing[3];
  const ChSteered* steered;  // this, or else `smooth`
  const ChSmooth* smooth;
  const void* guess;  // or null; like the gradients, it has the pixels' strides and working type
  // An output that arrives zeroed. It marks the images that the caller must finish: those of
  // "smooth" whose walls defeat the levels, and the channels of a joint picture that differ in
  // damage.
  uint8_t* unfinished;

  // The backward pass, if `grad_result` is set. `grad_guess` arrives zeroed, or is null.
  const void* grad_result;
  void* grad_pixels;
  void* grad_guess;
};
