// The C interface of the textured solver. torch_ch/_textured/constants.py explains each constant.
#pragma once

#include "../../api.h"

struct ChRound {
  int32_t side, stride, shift, neighbours, steps;
  double ridge, own_weight, lowest, gain;
};

struct ChPatches {
  int32_t radius, tile, halo;
  double damage_cost, distance_cost, slope, confidence, outlier_ratio, level, span, floor;
};

struct ChTexture {
  int32_t round_count;
  int32_t spares_two_tones;  // whether a picture with only two known values is left as it is
  int64_t channels;          // successive images that are one picture
  ChPatches patches;
  const ChRound* rounds;
  int64_t done, total;  // outputs that another thread may read during the call
};

// `images->pixels` have a first fill in their damage, and `images->mask` is not null.
CH_EXPORT int32_t ch_texture(ChImages* images, ChTexture* texture);
