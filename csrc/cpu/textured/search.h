// Finds a patch's neighbours and weighs them. torch_ch/_textured/search.py states it.
#pragma once

#include "region.h"

namespace ch::textured {

template <class T>
class Search {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount, kCandidates = kSearch * kSearch;
  static constexpr int kWindowRows = kSearch + kLargestSide - 1;
  static constexpr int kWindow = kSearch + (kLanes > 8 ? kLanes : 8);  // a row's length

  // The patch itself comes first. The weights sum to 1.
  int count;
  T own_trust;                  // 0 if nothing looks like it
  int candidates[kCandidates];  // places in the grid
  alignas(64) T weights[kCandidates + kLanes];

  explicit Search(const ChPatches& constants) : constants_(constants) {
    for (int k = 0; k < kCandidates; ++k) {
      const int y = k / kSearch - kCentre, x = k % kSearch - kCentre, radius = constants.radius;
      const bool beyond = max(std::abs(y), std::abs(x)) > radius || (y == 0 && x == 0);
      by_distance_[k] = 1 + constants.distance_cost * (y * y + x * x) / (radius * radius);
      least_[k] = beyond ? INFINITY : 0;
      numbers_[k] = (y + radius) * (2 * radius + 1) + x + radius;
    }
  }

  void run(const Region<T>& region, int at, const ChRound& round) {
    const int corner = at - kCentre * region.stride - kCentre;
    for (int c = 0; c < region.channels; ++c) correlate(region, c, at, corner);
    const T bound = cost_after(round.neighbours, to_costs(region, at, corner));
    choose(bound, region, corner, round.own_weight);
  }

  // Each neighbour lends one of its channels to the covariance, so colour costs no more there.
  int lent_channel(int j, int channels) const {
    return channels == 1 ? 0 : numbers_[candidates[j]] % channels;
  }

 private:
  struct Costs {
    T low, high;
    int count;
  };

  // Adds each candidate's product with the flattened patch to `costs_`. The patch's mean is taken
  // from the whole window, which changes no product and keeps their precision.
  void correlate(const Region<T>& region, int channel, int at, int corner) {
    const int side = region.side;
    const T mean = region.means(channel)[at];
    for (int y = 0; y < kSearch + side - 1; ++y) {
      const T* from = region.values(channel) + corner + y * region.stride;
#pragma GCC unroll 8
      for (int x = 0; x < kWindow; x += kLanes) store(&window_[y][x], load(from + x) - mean);
    }
    for (int y = 0; y < side;) {
      const int left = side - y, rows = left <= 5 ? left : left == 6 ? 3 : 4;
      const bool adds = channel > 0 || y > 0;
      if (rows == 3) add_rows<3>(y, side, adds);
      if (rows == 4) add_rows<4>(y, side, adds);
      if (rows == 5) add_rows<5>(y, side, adds);
      y += rows;
    }
  }

  // A load serves each of these rows of the patch, as most loads are unaligned and so slow.
  template <int kRows>
  CH_OUTLINE void add_rows(int first, int side, bool adds) {
    constexpr int kBlock = 8;
    for (int top = 0; top < kSearch; top += kBlock) {
      for (int left = 0; left < kSearch; left += kLanes) {
        T* costs = &costs_[top * kSearch + left];
        V sums[kBlock];
#pragma GCC unroll 8
        for (int y = 0; y < kBlock; ++y) sums[y] = adds ? load(costs + y * kSearch) : V{};
        for (int x = 0; x < side; ++x) {
          V own[kRows];
#pragma GCC unroll 8
          for (int k = 0; k < kRows; ++k) own[k] = window_[kCentre + first + k][kCentre + x] - V{};
#pragma GCC unroll 16
          for (int y = 0; y < kBlock + kRows - 1; ++y) {
            const V row = held(load(&window_[top + first + y][left + x]));
#pragma GCC unroll 8
            for (int k = 0; k < kRows; ++k) {
              if (y >= k && y - k < kBlock) sums[y - k] += own[k] * row;
            }
          }
        }
#pragma GCC unroll 8
        for (int y = 0; y < kBlock; ++y) store(costs + y * kSearch, sums[y]);
      }
    }
  }

  Costs to_costs(const Region<T>& region, int at, int corner) {
    const T own = region.squares()[at], damage_cost = constants_.damage_cost;
    const V never = splat<V>(INFINITY);
    V low = never, high{};
    decltype(low < low) count{};
    for (int y = 0; y < kSearch; ++y) {
      const T* squares = region.squares() + corner + y * region.stride;
      const T* shares = region.shares() + corner + y * region.stride;
#pragma GCC unroll 4
      for (int x = 0; x < kSearch; x += kLanes) {
        const int k = y * kSearch + x;
        const V share = load(shares + x), distance = own + load(squares + x) - 2 * load(costs_ + k);
        V cost =
            max(distance, load(least_ + k)) * (1 + damage_cost * share) * load(by_distance_ + k);
        cost = share > 1 ? never : cost;
        store(costs_ + k, cost);
        low = min(low, cost);
        high = max(high, cost < never ? cost : V{});
        count -= cost < never;
      }
    }
    Costs all{INFINITY, 0, 0};
    for (int lane = 0; lane < kLanes; ++lane) {
      all = {min(all.low, low[lane]), max(all.high, high[lane]), all.count + int(count[lane])};
    }
    return all;
  }

  CH_INLINE int count_below(T bound) const {
    decltype(V{} < V{}) even{}, odd{};
#pragma GCC unroll 4
    for (int k = 0; k < kCandidates; k += 2 * kLanes) {
      even -= load(costs_ + k) < bound;
      odd -= load(costs_ + k + kLanes) < bound;
    }
    even += odd;
    int count = 0;
    for (int lane = 0; lane < kLanes; ++lane) count += even[lane];
    return count;
  }

  // The cost that has `wanted` before it in rising order, or the last. It is bracketed on the
  // bits of the numbers, which rise with them and nearly as their logarithms do.
  T cost_after(int wanted, const Costs& all) const {
    if (all.count <= wanted + 1) return all.high;
    using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
    const auto as = [](auto to, auto from) { return std::memcpy(&to, &from, sizeof(to)), to; };
    Bits low = as(Bits{}, all.low), high = as(Bits{}, all.high) + 1;
    int below_low = 0, below_high = all.count;
    for (int step = 0; below_low < wanted && high - low > 1; ++step) {
      const float share = (wanted + 0.5f - below_low) / (below_high - below_low);
      const float part = step == 0 || step % 4 == 3 ? 0.5f : share;  // so that it ends soon
      const Bits middle = low + std::clamp<Bits>((high - low) * part, 1, high - low - 1);
      const int below = count_below(as(T{}, middle));
      (below <= wanted ? low : high) = middle;
      (below <= wanted ? below_low : below_high) = below;
    }
    const T start = as(T{}, low);
    V next[4] = {all.high - V{}, all.high - V{}, all.high - V{}, all.high - V{}};
    for (int k = 0; k < kCandidates; k += 4 * kLanes) {
#pragma GCC unroll 4
      for (int j = 0; j < 4; ++j) {
        const V cost = load(costs_ + k + j * kLanes);
        next[j] = min(next[j], cost < start ? splat<V>(INFINITY) : cost);
      }
    }
    const V least = min(min(next[0], next[1]), min(next[2], next[3]));
    T found = least[0];
    for (int lane = 1; lane < kLanes; ++lane) found = min(found, least[lane]);
    return found;
  }

  void choose(T bound, const Region<T>& region, int corner, T own_weight) {
    int found = 1;
    for (int first = 0; first < kCandidates; first += 64) {
      uint64_t bits = 0;
#pragma GCC unroll 16
      for (int k = 0; k < 64; k += kLanes) {
        bits |= bits_below(load(costs_ + first + k), bound - V{}) << k;
      }
      for (; bits; bits &= bits - 1) candidates[found++] = first + __builtin_ctzll(bits);
    }
    count = found;
    candidates[0] = kCentre * kSearch + kCentre;
    const T confidence = constants_.confidence, inverse = 1 / max(bound, T(constants_.floor));
    const T slope = constants_.slope;
    const T *shares = region.shares() + corner, *squares = region.squares() + corner;
    const int stride = region.stride, own = kCentre * stride + kCentre;
    T sum = 0, usual = 0;
    for (int j = 1; j < found; ++j) {
      const unsigned k = candidates[j], at = k / kSearch * stride + k % kSearch;
      const T left = (bound - costs_[k]) * inverse;
      sum += weights[j] = left * (slope + (1 - slope) * left * left) * (confidence - shares[at]);
      usual += weights[j] * squares[at];
    }
    own_trust =
        squares[own] * sum > constants_.outlier_ratio * usual ? 0 : confidence - shares[own];
    weights[0] = own_weight;
    const T scale = 1 / (sum + own_weight);
    for (int j = 0; j < found; ++j) weights[j] *= scale;
  }

  const ChPatches& constants_;
  alignas(64) T window_[kWindowRows][kWindow];
  alignas(64) T costs_[kCandidates], by_distance_[kCandidates], least_[kCandidates];
  unsigned numbers_[kCandidates];  // among those within the radius
};

}  // namespace ch::textured
