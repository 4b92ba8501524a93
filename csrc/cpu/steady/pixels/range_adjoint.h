// The gradient of an image's known range goes to the pixels that lie at its ends.
#pragma once

#include "../../survey.h"
#include "../api.h"
#include "../brick.h"
#include "chunks.h"

namespace ch::steady {

// As with torch's minimum, pixels that tie share alike.
template <class Pixel>
void add_range_gradient(const ChImages& images, const ChFill& fill, int64_t image,
                        Interval<double> range, Interval<double> by_range) {
  if (by_range.low == 0 && by_range.high == 0) return;
  using V = Vector<Pixel>;
  const Pixel ends[] = {static_cast<Pixel>(range.low), static_cast<Pixel>(range.high)};
  struct Ties {
    uint32_t first, lanes;
  };
  std::vector<Ties> ties[2];
  ChunkReader<Pixel>().all_of(
      images, image, [&](const PixelView<Pixel> plane, int64_t first, int64_t count) {
        plane.for_each_vector(0, count, [&](int64_t at, V x, auto known) CH_LAMBDA {
          for (int end = 0; end < 2; ++end) {
            const uint64_t lanes = bits_below(V{}, known & (x == ends[end]) ? splat<V>(1) : V{});
            if (lanes)
              ties[end].push_back(
                  {static_cast<uint32_t>(first + at), static_cast<uint32_t>(lanes)});
          }
        });
        return true;
      });
  Pixel* grad =
      static_cast<Pixel*>(fill.grad_pixels) + start_of(images, images.pixel_strides, image);
  for (int end = 0; end < 2; ++end) {
    int64_t count = 0;
    for (const Ties& some : ties[end]) count += __builtin_popcount(some.lanes);
    const Pixel each = (end ? by_range.high : by_range.low) / max<int64_t>(count, 1);
    for (const Ties& some : ties[end]) {
      for_each_cell(some.lanes, [&, step = images.pixel_strides.cell](int lane)
                                    CH_LAMBDA { grad[(some.first + lane) * step] += each; });
    }
  }
}

}  // namespace ch::steady
