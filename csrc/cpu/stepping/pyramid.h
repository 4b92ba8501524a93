// The coarse-to-fine start of "multiscale"; torch_ch/_stepping/multiscale.py states it.
#pragma once

#include <atomic>
#include <deque>
#include <functional>

#include "../../stepping/api.h"
#include "../buffer.h"
#include "../grid_transfer.h"

namespace ch::stepping {

template <class T>
class Pyramid {
 public:
  // Runs the Cahn-Hilliard stages on the movable cells of a coarse level.
  using Relax = std::function<void(const Extent&, T* phi, const uint8_t* movable)>;

  Pyramid(const ChRestore& options, Team& team)
      : confidence_(options.confidence), movable_below_(options.movable_below), team_(team) {}

  // Fills the damaged cells of phi, which are zero on entry.
  void fill(const Extent& extent, T* phi, const uint8_t* damaged, const bool* holds_samples,
            const Relax& relax) {
    holds_samples_ = holds_samples;
    if (extent.is_point()) return;
    const auto known = [=](size_t i, int count) CH_LAMBDA {
      return load_some<V>(damaged + i, count) > 0 ? V{} : first_lanes<V>(count);
    };
    const Level& coarse = solve_level(0, extent, Stored{phi}, known, relax);
    extent.for_each_block(team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = extent.row(image, z, y) + x;
      if (!any_set(damaged + at, count)) return;
      prolong_block(extent, {image, z, y, x, count}, coarse.phi.data(), damaged + at, phi + at,
                    true);
    });
  }

 private:
  using V = Vector<T>;

  struct Level {
    Extent extent;
    Buffer<T> phi;  // w * m at first
    Buffer<T> weight;
    Buffer<uint8_t> movable;
  };

  template <class Weighted, class Weight>
  const Level& solve_level(size_t depth, const Extent& fine, Weighted fine_weighted,
                           Weight fine_weight, const Relax& relax) {
    if (depth == levels_.size()) levels_.emplace_back();
    Level& level = levels_[depth];
    const Extent extent = level.extent = fine.halved();
    level.phi.reserve(extent.cells());
    level.weight.reserve(extent.cells());
    level.movable.reserve(extent.cells());
    T *phi = level.phi.data(), *weight = level.weight.data();
    const T confidence = confidence_, movable_below = movable_below_;
    const auto uncertain = [=](const T* w, int count) {
      int any = 0;
      for (int i = 0; i < count; ++i) any |= confidence * w[i] < 1;
      return any;
    };

    std::atomic<bool> deeper{false}, moves{false};
    const auto raise = [](std::atomic<bool>& flag) {
      if (!flag.load(std::memory_order_relaxed)) flag = true;
    };
    extent.for_each_block(team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = extent.row(image, z, y) + x;
      restrict_block(fine, {image, z, y, x, count}, fine_weighted, phi + at);
      restrict_block(fine, {image, z, y, x, count}, fine_weight, weight + at);
      if (uncertain(weight + at, count)) raise(deeper);
    });
    const Level* coarse = nullptr;
    if (deeper && !extent.is_point()) {
      coarse = &solve_level(depth + 1, extent, Stored{phi}, Stored{weight}, relax);
    }
    extent.for_each_block(team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = extent.row(image, z, y) + x;
      T* __restrict own = phi + at;
      const T* __restrict w = weight + at;
      uint8_t* __restrict movable = &level.movable[at];
      T relative[kBlock];
      int any_thin = 0;
      for (int i = 0; i < count; ++i) {
        own[i] /= w[i] > 0 ? w[i] : 1;
        relative[i] = w[i];
        any_thin |= (w[i] > 0) & (w[i] < movable_below);
      }
      if (any_thin) weigh_thin_samples(extent, weight, image, z, y, x, count, relative);
      const T* held_by = holds_samples_[image] ? relative : w;
      for (int i = 0; i < count; ++i) movable[i] = held_by[i] < movable_below;
      if (!coarse || !uncertain(relative, count)) return;
      T below[kBlock];
      prolong_block(extent, {image, z, y, x, count}, coarse->phi.data(),
                    [&](int i, V value, int) CH_LAMBDA { store(below + i, value); });
      for (int i = 0; i < count; ++i) {
        own[i] += max(T{0}, 1 - confidence * relative[i]) * (below[i] - own[i]);
      }
      if (any_set(movable, count)) raise(moves);
    });
    if (moves) relax(extent, phi, level.movable.data());
    return level;
  }

  // Where all cells around would move, a known share is taken relative to the largest of theirs.
  CH_OUTLINE void weigh_thin_samples(const Extent& extent, const T* weight, int image, int z, int y,
                                     int x, int count, T* __restrict relative) const {
    T columns[kBlock + 2] = {};
    const int origin = x - 1, begin = max(0, origin), end = min(extent.width, x + count + 1);
    for (int dz = -(extent.depth > 1); dz <= (extent.depth > 1); ++dz) {
      for (int dy = -1; dy <= 1; ++dy) {
        const T* row = weight + extent.row(image, z + dz, y + dy);
        for (int i = begin; i < end; ++i) columns[i - origin] = max(columns[i - origin], row[i]);
      }
    }
    for (int i = 0; i < count; ++i) {
      const T largest = max(columns[i], max(columns[i + 1], columns[i + 2]));
      relative[i] /= (largest > 0) & (largest < movable_below_) ? largest : 1;
    }
  }

  struct Stored {
    const T* values;
    CH_INLINE V operator()(size_t i, int count) const { return load_some<V>(values + i, count); }
  };

  const T confidence_, movable_below_;
  Team& team_;
  const bool* holds_samples_ = nullptr;  // for each image
  std::deque<Level> levels_;
};

}  // namespace ch::stepping
