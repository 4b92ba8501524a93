// Chunks of images with their cells side by side, however the caller has stored them.
#pragma once

#include <vector>

#include "../../team.h"
#include "formats.h"

namespace ch::steady {

// Each thread needs its own. A chunk lasts until the next is read.
template <class Pixel>
class ChunkReader {
 public:
  static constexpr int64_t kLongest = 1 << 15;

  PixelView<Pixel> read(const ChImages& images, int64_t image, int64_t first, int64_t count,
                        bool with_pixels = true) {
    const auto chunk = [&](const auto* array, const ChStrides& strides, auto& spare) {
      const auto* start = array + start_of(images, strides, image) + first * strides.cell;
      return side_by_side(start, strides.cell, count, spare);
    };
    PixelView<Pixel> plane{};
    if (images.mask) plane.mask = chunk(images.mask, images.mask_strides, mask_);
    if (images.ignore) plane.ignore = chunk(images.ignore, images.ignore_strides, ignore_);
    if (!with_pixels) return plane;
    with_format(images.pixel_type, [&](auto format) {
      using Format = decltype(format);
      if constexpr (std::is_same_v<typename Format::Pixel, Pixel>) {
        const auto* pixels = static_cast<const typename Format::Type*>(images.pixels);
        plane.pixels = chunk(pixels, images.pixel_strides, pixels_);
      }
    });
    return plane;
  }

  // Calls visit(chunk, its first cell, count) until that returns false, and returns whether it
  // never did. The first chunks are short.
  template <class Visit>
  bool all_of(const ChImages& images, int64_t image, Visit visit) {
    const int64_t cells = cells_of(images);
    for (int64_t first = 0, count = 1024; first < cells; first += count) {
      count = min(max(first, count), min(kLongest, cells - first));
      if (!visit(read(images, image, first, count), first, count)) return false;
    }
    return true;
  }

 private:
  template <class From, class To>
  static CH_OUTLINE const To* side_by_side(const From* from, int64_t step, int64_t count,
                                           Buffer<To>& spare) {
    if constexpr (std::is_same_v<From, To>) {
      if (step == 1) return from;
    }
    spare.reserve(count);
    To* __restrict to = spare.data();
    const auto copy = [&](int64_t step) CH_LAMBDA {
      for (int64_t i = 0; i < count; ++i) to[i] = from[i * step];
    };
    step == 1   ? copy(1)
    : step == 3 ? copy(3)
    : step == 4 ? copy(4)
                : copy(step);  // constants vectorise
    return to;
  }

  Buffer<Pixel> pixels_;
  Buffer<uint8_t> mask_, ignore_;
};

}  // namespace ch::steady
