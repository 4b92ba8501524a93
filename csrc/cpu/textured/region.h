// What one round reads for one tile: its patches, and the pixels that their searches reach.
#pragma once

#include <algorithm>
#include <vector>

#include "picture.h"

namespace ch::textured {

constexpr int kSearch = 32;  // the side of the grid of candidates
constexpr int kCentre = 15;  // where the patch itself stands in it
constexpr int kLargestSide = 8;

struct Patch {
  int at;            // its first pixel in the region
  uint64_t damaged;  // a bit for each pixel, row by row
  int count() const { return __builtin_popcountll(damaged); }
};

template <class T>
class Region {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  Box box;
  int stride, cells, side, channels;
  std::vector<Patch> patches;  // by rising count, so that a vector of them has a like size

  const T* values(int channel) const { return &values_[size_t{1} * channel * cells]; }
  // These describe the patch that starts at a pixel.
  const T* means(int channel) const { return &means_[size_t{1} * channel * cells]; }
  const T* squares() const { return squares_.data(); }  // flattened, and summed over the channels
  const T* shares() const { return shares_.data(); }    // damaged; over 1 if it cannot be used

  int at(int64_t y, int64_t x) const { return (y - box.top) * stride + (x - box.left); }

  // Returns whether the tile has any patch.
  bool load(const Picture<T>& picture, const Box& tile, const ChRound& round, int halo,
            int parity) {
    side = round.side;
    channels = static_cast<int>(picture.channels.size());
    const Box wanted = tile.grown(halo).within(picture.whole);
    const Box touched = damaged_part(picture, wanted.grown(side - 1).within(picture.whole));
    box = touched.grown(side - 1 + kCentre);
    box.bottom += 1;
    stride = (box.width() + 1 + kLanes - 1) / kLanes * kLanes + kLanes;
    cells = (box.height() + 1) * stride;
    read(picture, parity);
    describe_patches();
    find_patches(picture.whole, wanted.within(touched), round);
    return !patches.empty();
  }

 private:
  static constexpr T kUnusable = 2 * kLargestSide * kLargestSide;

  static Box damaged_part(const Picture<T>& picture, const Box& box) {
    Box found{box.bottom, box.right, box.top, box.left};
    for (const Channel<T>& channel : picture.channels) {
      for (int64_t y = box.top; y < box.bottom; ++y) {
        picture.for_each_damaged(channel, y, box, [&](int64_t x, int64_t) {
          found = {min(found.top, y), min(found.left, x), max(found.bottom, y + 1),
                   max(found.right, x + 1)};
        });
      }
    }
    return found;
  }

  void read(const Picture<T>& picture, int parity) {
    values_.assign_zeros(size_t{1} * channels * cells);
    flags_.reserve(cells);
    std::fill_n(flags_.data(), cells, kUnusable);
    const Box inside = box.within(picture.whole);
    for (int64_t y = inside.top; y < inside.bottom; ++y) {
      const int first = at(y, inside.left), width = inside.width();
      T* __restrict flags = &flags_[first];
      std::fill_n(flags, width, 0);
      for (int c = 0; c < channels; ++c) {
        const Channel<T>& channel = picture.channels[c];
        picture.read(channel, parity, y, inside, &values_[size_t{1} * c * cells + first]);
        const int64_t from = y * picture.whole.right + inside.left;
        const uint8_t* mask = channel.mask + from;
        for (int x = 0; x < width; ++x) flags[x] = max<T>(flags[x], mask[x] != 0);
        for (int x = 0; channel.ignore && x < width; ++x) {
          if (channel.ignore[from + x] && !mask[x]) flags[x] = kUnusable;
        }
      }
    }
  }

  // Squares are taken about each row's own mean first, so that an offset costs no precision.
  void describe_patches() {
    const int rows_end = box.height() * stride, end = rows_end - (side - 1) * stride;
    const auto sum = [side = side](const T* from, int step) CH_LAMBDA {
      V total = ch::load(from);
      for (int k = 1; k < side; ++k) total += ch::load(from + k * step);
      return total;
    };
    const auto spread = [side = side](const T* from, int step, V mean) CH_LAMBDA {
      V total{};
      for (int k = 0; k < side; ++k) {
        const V x = ch::load(from + k * step) - mean;
        total += x * x;
      }
      return total;
    };
    for (Buffer<T>* buffer : {&row_means_, &row_squares_, &shares_}) buffer->reserve(cells);
    means_.reserve(size_t{1} * channels * cells);
    squares_.assign_zeros(cells);
    const T length = side, each = 1 / length;
    for (int i = 0; i < rows_end; i += kLanes) store(&row_means_[i], sum(&flags_[i], 1));
    for (int i = 0; i < end; i += kLanes) {
      store(&shares_[i], sum(&row_means_[i], stride) / (length * length));
    }
    for (int c = 0; c < channels; ++c) {
      for (int i = 0; i < rows_end; i += kLanes) {
        const V mean = sum(values(c) + i, 1) * each;
        store(&row_means_[i], mean);
        store(&row_squares_[i], spread(values(c) + i, 1, mean));
      }
      for (int i = 0; i < end; i += kLanes) {
        const V mean = sum(&row_means_[i], stride) * each;
        const V own = sum(&row_squares_[i], stride) + length * spread(&row_means_[i], stride, mean);
        store(&means_[size_t{1} * c * cells + i], mean);
        store(&squares_[i], ch::load(&squares_[i]) + own);
      }
    }
  }

  // The lattice's points along one axis whose patches touch the run from `begin` to `end`.
  static void lattice(int64_t begin, int64_t end, int64_t size, const ChRound& round,
                      std::vector<int64_t>& points) {
    points.clear();
    const int64_t last = size - round.side;
    for (int64_t k = max<int64_t>(0, begin - round.side + 1); k <= min(last, end - 1); ++k) {
      if (k % round.stride == round.shift || k == 0 || k == last) points.push_back(k);
    }
  }

  void find_patches(const Box& whole, const Box& wanted, const ChRound& round) {
    lattice(wanted.top, wanted.bottom, whole.bottom, round, tops_);
    lattice(wanted.left, wanted.right, whole.right, round, lefts_);
    found_.clear();
    int starts[kLargestSide * kLargestSide + 2] = {};
    for (const int64_t top : tops_) {
      for (const int64_t left : lefts_) {
        Patch patch{at(top, left), 0};
        if (shares_[patch.at] == 0 || shares_[patch.at] > 1) continue;
        for (int y = 0; y < side; ++y) {
          const T* flags = &flags_[patch.at + y * stride];
          uint64_t row = 0;
          for (int x = 0; x < side; x += kLanes) row |= bits_below(V{}, ch::load(flags + x)) << x;
          patch.damaged |= (row & ((1 << side) - 1)) << y * side;
        }
        found_.push_back(patch);
        ++starts[patch.count() + 1];
      }
    }
    for (size_t k = 1; k < std::size(starts); ++k) starts[k] += starts[k - 1];
    patches.resize(found_.size());
    for (const Patch& patch : found_) patches[starts[patch.count()]++] = patch;
  }

  Buffer<T> values_, flags_, means_, squares_, shares_, row_means_, row_squares_;
  std::vector<int64_t> tops_, lefts_;
  std::vector<Patch> found_;
};

}  // namespace ch::textured
