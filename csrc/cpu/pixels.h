// Pixels and masks as the caller has them.
#pragma once

#include "../api.h"
#include "buffer.h"
#include "simd.h"

namespace ch {

template <class Pixel>
using Working = std::conditional_t<sizeof(Pixel) == 8, double, float>;

// Of the three that every solver takes, the one that holds these pixels exactly.
template <class Use>
void with_pixel_type(const ChImages& images, Use use) {
  if (images.pixel_type == kChUint8) return use(uint8_t{});
  images.pixel_type == kChFloat64 || images.pixel_type == kChInt32 ? use(double{}) : use(float{});
}

template <class Pixel, class T>
CH_INLINE Pixel to_pixel(T value) {
  if constexpr (std::is_integral_v<Pixel>) value = std::nearbyint(min(max(value, T{0}), T{255}));
  return static_cast<Pixel>(value);
}

inline int64_t cells_of(const ChImages& images) {
  return images.size[0] * images.size[1] * images.size[2];
}

// Where an image starts in an array.
inline int64_t start_of(const ChImages& images, const ChStrides& strides, int64_t image) {
  return image / images.channels * strides.picture + image % images.channels * strides.channel;
}

// One image of the batch, or a chunk of one, with its cells side by side.
template <class Pixel>
struct PixelView {
  const Pixel* pixels;
  const uint8_t *mask, *ignore;

  PixelView() = default;
  PixelView(const ChImages& images, int64_t image, int64_t first = 0) {
    const auto from = [&](const auto* array, const ChStrides& strides) {
      return array ? array + start_of(images, strides, image) + first : nullptr;
    };
    pixels = from(static_cast<const Pixel*>(images.pixels), images.pixel_strides);
    mask = from(images.mask, images.mask_strides);
    ignore = from(images.ignore, images.ignore_strides);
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
  const int64_t cells = cells_of(images);
  const ChStrides& strides = images.mask_strides;
  const bool are_successive = (images.channels == 1 || strides.channel == cells) &&
                              strides.picture == images.channels * cells;
  if (images.mask && (count == 1 || are_successive)) return PixelView<Pixel>(images, first).mask;
  spare.reserve(count * cells);
  for (int k = 0; k < count; ++k) {
    const PixelView<Pixel> plane(images, first + k);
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
