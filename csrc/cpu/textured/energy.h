// One round on one tile: gathers the patches' quadratic energy, and lowers it.
// torch_ch/_textured/energy.py states it.
#pragma once

#include "../chebyshev.h"
#include "factor.h"

namespace ch::textured {

template <class T>
class Energy {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount, kMost = Model<T>::kMost;

  explicit Energy(const ChPatches& constants) : constants_(constants), search_(constants) {}

  void run(Picture<T>& picture, const Box& tile, const ChRound& round, int parity) {
    const bool any = region_.load(picture, tile, round, constants_.halo, parity);
    if (any) {
      assemble(round);
      lower(picture, round);
    }
    for (int c = 0; c < region_.channels; ++c) {
      Channel<T>& channel = picture.channels[c];
      const T gain = round.gain, *before = channel.changes[parity].data();
      T* after = channel.changes[!parity].data();
      for (int64_t y = tile.top; y < tile.bottom; ++y) {
        picture.for_each_damaged(channel, y, tile, [&](int64_t x, int64_t place) {
          after[place] = before[place] +
                         (any ? gain * solution_[c * unknowns_ + numbers_[region_.at(y, x)]] : 0);
        });
      }
    }
  }

 private:
  // Unknowns are numbered from 1. Number 0 stands for every pixel that is held still.
  struct Bundle {
    int count;  // the most damaged pixels that one of its patches has
    size_t first_number, first_entry;
  };

  void assemble(const ChRound& round) {
    const std::vector<Patch>& patches = region_.patches;
    bundles_.clear();
    size_t numbers = 0, entries = 0;
    for (size_t first = 0; first < patches.size(); first += kLanes) {
      const int count = patches[min(first + kLanes, patches.size()) - 1].count();
      bundles_.push_back({count, numbers, entries});
      numbers += count * kLanes;
      entries += count * (count + 1) / 2;
    }
    members_.assign_zeros(numbers);
    precisions_.reserve(entries);
    numbers_.assign_zeros(region_.cells);
    unknowns_ = 1;
    room_ = min<size_t>(region_.cells, numbers + 1);
    bounds_.assign_zeros(room_);
    slopes_.assign_zeros(region_.channels * room_);
    own_slopes_.reserve(region_.channels * kMost);
    for (size_t k = 0; k < bundles_.size(); ++k) {
      const int lanes = static_cast<int>(min<size_t>(kLanes, patches.size() - k * kLanes));
      add(bundles_[k], &patches[k * kLanes], lanes, round);
    }
  }

  void add(const Bundle& bundle, const Patch* patches, int lanes, const ChRound& round) {
    const int side = region_.side, size = side * side, count = bundle.count;
    int* members = &members_[bundle.first_number];
    V is_damaged[kMost] = {}, weight{};
    factor_.start(size, region_.channels);
    for (int lane = 0; lane < lanes; ++lane) {
      const Patch& patch = patches[lane];
      search_.run(region_, patch.at, round);
      model_.fit(region_, patch.at, search_);
      uint8_t order[kMost];
      factor_.set(lane, model_, patch.damaged, constants_.floor, order);
      weight[lane] = search_.own_trust;
      for (int i = count - patch.count(); i < count; ++i) {
        const unsigned pixel = order[size - count + i];
        int& number = numbers_[patch.at + pixel / side * region_.stride + pixel % side];
        if (!number) number = static_cast<int>(unknowns_++);
        members[lane * count + i] = number;
        is_damaged[i][lane] = 1;
      }
    }
    V *precision = &precisions_[bundle.first_entry], sums[kMost];
    factor_.finish(count, round.ridge, constants_.level, weight, precision, own_slopes_.data());
    for (int i = 0; i < count; ++i) {
      V sum{};
      for (int j = 0; j < i; ++j) {
        const V entry = magnitude(*precision++) * is_damaged[j];
        sum += entry;
        sums[j] += entry;
      }
      sums[i] = sum + *precision++;
    }
    scatter(sums, members, count, bounds_.data());
    for (int c = 0; c < region_.channels; ++c) {
      scatter(&own_slopes_[c * count], members, count, &slopes_[c * room_]);
    }
  }

  // Patch by patch, so that a sum's order does not depend on how they were bundled.
  static CH_INLINE void scatter(const V* from, const int* members, int count, T* to) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const T* own = reinterpret_cast<const T*>(from) + lane;
#pragma GCC unroll 4
      for (int i = 0; i < count; ++i) to[members[lane * count + i]] += own[i * kLanes];
    }
  }

  // Scaled by the sums of its rows' magnitudes, the matrix has no eigenvalue above 1.
  // The channels take each step together, so that a bundle is fetched from memory once.
  void lower(const Picture<T>& picture, const ChRound& round) {
    const int channels = region_.channels;
    const size_t count = channels * unknowns_;
    for (Buffer<T>* buffer : {&solution_, &change_, &scales_}) buffer->assign_zeros(count);
    excess_.reserve(count);
    const Box inside = region_.box.within(picture.whole);
    for (int c = 0; c < channels; ++c) {
      for (int64_t y = inside.top; y < inside.bottom; ++y) {
        picture.for_each_damaged(picture.channels[c], y, inside, [&](int64_t x, int64_t) {
          const int number = numbers_[region_.at(y, x)];
          if (number && bounds_[number] > 0) scales_[c * unknowns_ + number] = 1 / bounds_[number];
        });
      }
    }
    bool is_first = true;
    for (const ChebyshevStep& step : chebyshev(round.steps, round.lowest)) {
      for (int c = 0; c < channels; ++c) {
        std::copy_n(&slopes_[c * room_], unknowns_, &excess_[c * unknowns_]);
      }
      for (size_t k = 0; k < bundles_.size() && !is_first; ++k) {
        for (int c = 0; c < channels; ++c) {
          apply(bundles_[k], &solution_[c * unknowns_], &excess_[c * unknowns_]);
        }
      }
      is_first = false;
      for (int c = 0; c < channels; ++c) excess_[c * unknowns_] = 0;
      const T momentum = step.momentum, gain = step.gain;
      for (size_t i = 0; i < count; ++i) {
        change_[i] = momentum * change_[i] - scales_[i] * excess_[i];
        solution_[i] += gain * change_[i];
      }
    }
  }

  void apply(const Bundle& bundle, const T* solution, T* residual) {
    const int count = bundle.count, *members = &members_[bundle.first_number];
    V x[kMost], y[kMost];
    for (int lane = 0; lane < kLanes; ++lane) {
      T* own = reinterpret_cast<T*>(x) + lane;
#pragma GCC unroll 4
      for (int i = 0; i < count; ++i) own[i * kLanes] = solution[members[lane * count + i]];
    }
    const V* row = &precisions_[bundle.first_entry];
    int i = 0;
    for (; i + 1 < count; row += 2 * i + 3, i += 2) {
      const V* next = row + i + 1;
      V a = row[i] * x[i] + next[i] * x[i + 1], b = next[i] * x[i] + next[i + 1] * x[i + 1];
      for (int j = 0; j < i; ++j) {
        a += row[j] * x[j];
        b += next[j] * x[j];
        y[j] = multiply_add(next[j], x[i + 1], multiply_add(row[j], x[i], y[j]));
      }
      y[i] = a, y[i + 1] = b;
    }
    if (i < count) {
      V a = row[i] * x[i];
      for (int j = 0; j < i; ++j) a += row[j] * x[j], y[j] += row[j] * x[i];
      y[i] = a;
    }
    scatter(y, members, count, residual);
  }

  const ChPatches& constants_;
  Region<T> region_;
  Search<T> search_;
  Model<T> model_;
  Factor<T> factor_;
  std::vector<Bundle> bundles_;
  size_t unknowns_ = 0, room_ = 0;
  Buffer<int> numbers_, members_;
  Buffer<V> precisions_, own_slopes_;
  Buffer<T> bounds_, slopes_, scales_, solution_, change_, excess_;
};

}  // namespace ch::textured
