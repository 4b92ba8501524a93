// The C interface of grain's search. torch_ch/_grain/matching.py states it.
#pragma once

#include "../../api.h"

struct ChMatch {
  int32_t threads, side, reach;
  int64_t count, height, width;
  const float* field;      // (height, width)
  const int64_t* corners;  // (count, 2); side + reach - 1 pixels from each are in the field
  const float *patterns, *weights;  // (count, side, side)
  float* costs;                     // an output, (count, reach, reach)
};

CH_EXPORT int32_t ch_match(const ChMatch* match);
