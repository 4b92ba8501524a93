// Which pixels of some channels are damaged or ignored, from their masks or their NaNs.
#pragma once

#include "../../extent.h"
#include "chunks.h"

namespace ch::steady {

class Damage {
 public:
  const uint8_t* damaged = nullptr;
  const uint8_t* ignored = nullptr;  // null if none is
  int64_t version = 0;               // changes whenever those two may have

  // Reads the first of these images. Returns whether the others are the same.
  template <class Pixel>
  bool read(const ChImages& images, int64_t first, int64_t count, Team& team) {
    const auto is_shared = [&](const uint8_t* flags, const ChStrides& strides) {
      return !flags || (strides.cell == 1 && (count == 1 || strides.channel == 0));
    };
    const int64_t cells = cells_of(images);
    const PixelView<Pixel> plane(images, first);
    if (images.mask && is_shared(images.mask, images.mask_strides) &&
        is_shared(images.ignore, images.ignore_strides)) {
      if (plane.mask != damaged || plane.ignore != given_ignore_) {
        set(plane.mask, given_ignore_ = plane.ignore, cells);
      }
      return true;
    }

    own_damaged_.reserve(cells);
    own_ignored_.reserve(images.ignore ? cells : 0);
    std::vector<ChunkReader<Pixel>> readers(team.size());
    std::atomic<bool> is_same{true};
    const int64_t length = max<int64_t>(256, ChunkReader<Pixel>::kLongest / count);
    team.for_each((cells - 1) / length + 1, [&](int64_t task, int rank) {
      const int64_t at = task * length, size = min(length, cells - at);
      for (int64_t k = 0; k < count && is_same; ++k) {
        const PixelView<Pixel> chunk =
            readers[rank].read(images, first + k, at, size, !images.mask);
        if (!(k == 0 ? take<true>(chunk, at, size) : take<false>(chunk, at, size))) is_same = false;
      }
    });
    if (is_same) set(own_damaged_.data(), own_ignored_.data(), cells);
    return is_same;
  }

 private:
  void set(const uint8_t* mask, const uint8_t* ignore, int64_t cells) {
    damaged = mask;
    ignored = ignore && any_set(ignore, cells) ? ignore : nullptr;
    ++version;
  }

  // Keeps a chunk's flags, or else returns whether they are those that were kept.
  template <bool kKeeps, class Pixel>
  bool take(const PixelView<Pixel> plane, int64_t at, int64_t count) {
    uint8_t differs = 0;
    const auto take = [&](uint8_t* __restrict kept, auto flag) CH_LAMBDA {
      for (int64_t i = 0; i < count; ++i) {
        if (kKeeps) kept[i] = flag(i);
        differs |= kept[i] ^ flag(i);
      }
    };
    uint8_t* hole = &own_damaged_[at];
    const auto is_nan = [&](int64_t i)
                            CH_LAMBDA -> uint8_t { return plane.pixels[i] != plane.pixels[i]; };
    if (plane.mask) {
      take(hole, [&](int64_t i) CH_LAMBDA -> uint8_t { return plane.mask[i] != 0; });
    } else if (plane.ignore) {
      take(hole, [&](int64_t i) CH_LAMBDA -> uint8_t { return is_nan(i) & !plane.ignore[i]; });
    } else {
      take(hole, is_nan);
    }
    if (plane.ignore) {
      take(&own_ignored_[at],
           [&](int64_t i) CH_LAMBDA -> uint8_t { return !!plane.ignore[i] & !hole[i]; });
    }
    return !differs;
  }

  const uint8_t* given_ignore_ = nullptr;
  Buffer<uint8_t> own_damaged_, own_ignored_;
};

}  // namespace ch::steady
