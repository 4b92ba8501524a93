// The Gaussian of one patch's neighbours. torch_ch/_textured/model.py states it.
#pragma once

#include "search.h"

namespace ch::textured {

template <class T>
class Model {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount, kMost = kLargestSide * kLargestSide;

  alignas(64) T covariance[kMost][kMost];  // on and above the diagonal
  T variance;                              // the mean of that diagonal

  // The patch less its expected value.
  const T* residual(int channel) const { return &residuals_[channel * kRoom]; }

  void fit(const Region<T>& region, int at, const Search<T>& search) {
    const int side = region.side, size = side * side, count = search.count;
    const int corner = at - kCentre * region.stride - kCentre;
    length_ = (size + kLanes - 1) / kLanes * kLanes;
    samples_.reserve(count * length_ + 2 * kMost);
    residuals_.reserve(region.channels * kRoom);
    expected_.reserve(region.channels * kLargestSide * kRow);
    for (int j = 0; j < count; ++j) {
      const unsigned k = search.candidates[j];
      starts_[j] = corner + k / kSearch * region.stride + k % kSearch;
      roots_[j] = search.weights[j];
    }
    for (int j = 0; j < count; ++j) roots_[j] = std::sqrt(roots_[j]);
    if (side == 3) gather<3>(region, search);
    if (side == 4) gather<4>(region, search);
    if (side == 5) gather<5>(region, search);
    if (side == 6) gather<6>(region, search);
    if (side == 7) gather<7>(region, search);
    if (side == 8) gather<8>(region, search);
    multiply(size, count);
    variance = 0;
    for (int i = 0; i < size; ++i) variance += covariance[i][i];
    variance /= size;
  }

 private:
  static constexpr int kRow = kLanes > kLargestSide ? kLanes : kLargestSide, kRoom = kMost + kRow;

  // Rows are stored in order and overlap, so that each erases what the last had too much.
  template <int kSide>
  CH_OUTLINE void gather(const Region<T>& region, const Search<T>& search) {
    const int stride = region.stride, count = search.count, channels = region.channels;
    for (int c = 0; c < channels; ++c) {
      const T *values = region.values(c), *means = region.means(c);
      T* expected = &expected_[c * kLargestSide * kRow];
      for (int x = 0; x < kSide; x += kLanes) {
        V sums[kSide] = {};
        for (int j = 0; j < count; ++j) {
          const T *from = values + starts_[j] + x, mean = means[starts_[j]];
          const T weight = search.weights[j];
#pragma GCC unroll 8
          for (int y = 0; y < kSide; ++y) sums[y] += weight * (load(from + y * stride) - mean);
        }
#pragma GCC unroll 8
        for (int y = 0; y < kSide; ++y) store(expected + y * kRow + x, sums[y]);
      }
      deviation<kSide>(values + starts_[0], stride, means[starts_[0]], expected, 1,
                       &residuals_[c * kRoom]);
    }
    for (int j = 0; j < count; ++j) {
      const int c = search.lent_channel(j, channels);
      deviation<kSide>(region.values(c) + starts_[j], stride, region.means(c)[starts_[j]],
                       &expected_[c * kLargestSide * kRow], roots_[j], &samples_[j * length_]);
    }
  }

  template <int kSide>
  static CH_INLINE void deviation(const T* from, int stride, T mean, const T* expected, T scale,
                                  T* to) {
#pragma GCC unroll 8
    for (int y = 0; y < kSide; ++y) {
#pragma GCC unroll 4
      for (int x = 0; x < kSide; x += kLanes) {
        const V flat = load(from + y * stride + x) - mean;
        store(to + y * kSide + x, (flat - load(expected + y * kRow + x)) * scale);
      }
    }
    if (kSide * kSide % kLanes) store(to + kSide * kSide, V{});
  }

  void multiply(int size, int count) {
    for (int row = 0; row < size; row += 4) {
      int column = row / kLanes * kLanes, left = (length_ - column) / kLanes;
      if (left == 1 && row % 8 == 0 && row + 4 < size && kLanes >= 8) {
        block<8, 1>(row, column, count);
        row += 4;
        continue;
      }
      for (; left == 3 || left > 4; left -= 3, column += 3 * kLanes)
        block<4, 3>(row, column, count);
      for (; left >= 2; left -= 2, column += 2 * kLanes) block<4, 2>(row, column, count);
      if (left) block<4, 1>(row, column, count);
    }
  }

  template <int kRows, int kVectors>
  CH_OUTLINE void block(int row, int column, int count) {
    V sums[kRows][kVectors] = {};
    const T *down = samples_.data() + row, *across = samples_.data() + column;
    for (int j = 0, length = length_; j < count; ++j, down += length, across += length) {
      V x[kVectors];
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k) x[k] = held(load(across + k * kLanes));
#pragma GCC unroll 8
      for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
        for (int k = 0; k < kVectors; ++k) sums[i][k] += down[i] * x[k];
      }
    }
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k)
        store(&covariance[row + i][column + k * kLanes], sums[i][k]);
    }
  }

  int length_;  // of a sample, in whole vectors
  int starts_[kSearch * kSearch];
  T roots_[kSearch * kSearch];
  Buffer<T> samples_, residuals_, expected_;
};

}  // namespace ch::textured
