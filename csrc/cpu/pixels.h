// Pixels and masks as the caller has them.
#pragma once

#include "../api.h"
#include "buffer.h"
#include "simd.h"

namespace ch {

template <class Pixel>
using Working = std::conditional_t<sizeof(Pixel) == 8, double, float>;

template <class Use>
void with_pixel_type(const ChImages& images, Use use) {
  if (images.pixel_bytes == 1) return use(uint8_t{});
  images.pixel_bytes == 4 ? use(float{}) : use(double{});
}

template <class Pixel, class T>
CH_INLINE Pixel to_pixel(T value) {
  if constexpr (std::is_integral_v<Pixel>) value = std::nearbyint(min(max(value, T{0}), T{255}));
  return static_cast<Pixel>(value);
}

// The first `count` lanes become pixels that lie `step` apart.
template <class Pixel, class V>
CH_INLINE void store_pixels(Pixel* out, int64_t step, V values, int count) {
  constexpr int kLanes = Lanes<V>::kCount;
  const auto scatter = [&](const auto lanes) CH_LAMBDA {
    if (count < kLanes) {
      for (int lane = 0; lane < count; ++lane) out[lane * step] = static_cast<Pixel>(lanes[lane]);
      return;
    }
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) out[lane * step] = static_cast<Pixel>(lanes[lane]);
  };
  if constexpr (std::is_integral_v<Pixel>) {
    // Floats from 2^23 on are whole numbers, so the sum rounds, and its last byte is the pixel.
    scatter((FloatIndices)(min(max(values, V{}), splat<V>(255)) + 0x1p23f));
  } else {
    step == 1 ? store_some(out, values, count) : scatter(values);
  }
}

inline int64_t cells_of(const ChImages& images) {
  return images.size[0] * images.size[1] * images.size[2];
}

// One image of the batch.
template <class Pixel>
struct Plane {
  const Pixel* pixels;
  const uint8_t *mask, *ignore;

  Plane(const ChImages& images, int64_t index) {
    const int64_t cells = cells_of(images);
    pixels = static_cast<const Pixel*>(images.pixels) + index * cells;
    mask = images.mask ? images.mask + index / images.mask_repeat * cells : nullptr;
    ignore = images.ignore ? images.ignore + index / images.ignore_repeat * cells : nullptr;
  }

  // Calls visit(index, pixels, known) a vector at a time; `known` compares true in lanes that are.
  template <class Visit>
  CH_INLINE void for_each_vector(int64_t begin, int64_t end, Visit visit) const {
    using V = Vector<Working<Pixel>>;
    const auto one = [&](int64_t at, int count) CH_LAMBDA {
      const V x = load_some<V>(pixels + at, count);
      V hidden = mask ? load_some<V>(mask + at, count) : x == x ? V{} : splat<V>(1);
      if (ignore) hidden += load_some<V>(ignore + at, count);
      if (count < Lanes<V>::kCount) hidden += max(V{}, lane_numbers<V>() - splat<V>(count - 1));
      visit(at, x, hidden == 0);
    };
    for (; begin + Lanes<V>::kCount <= end; begin += Lanes<V>::kCount) one(begin, Lanes<V>::kCount);
    if (begin < end) one(begin, static_cast<int>(end - begin));
  }
};

// The damage of successive images: the caller's own mask if it will do, and else in `spare`.
template <class Pixel>
const uint8_t* damage_of(const ChImages& images, int64_t first, int count, Buffer<uint8_t>& spare) {
  if (images.mask && (count == 1 || images.mask_repeat == 1)) {
    return Plane<Pixel>(images, first).mask;
  }
  const int64_t cells = cells_of(images);
  spare.reserve(count * cells);
  for (int k = 0; k < count; ++k) {
    const Plane<Pixel> plane(images, first + k);
    uint8_t* __restrict damaged = &spare[k * cells];
    if (plane.mask) {
      std::copy_n(plane.mask, cells, damaged);
      continue;
    }
    for (int64_t i = 0; i < cells; ++i) damaged[i] = plane.pixels[i] != plane.pixels[i];
    if (!plane.ignore) continue;
    for (int64_t i = 0; i < cells; ++i) damaged[i] &= !plane.ignore[i];
  }
  return spare.data();
}

}  // namespace ch
