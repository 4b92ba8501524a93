// The solver with A = I, in any dimension, on the band of cells within two of a movable one.
// torch_ch/_steady/stencil.py states it.
//
// The band is a list of vectors along x, in the order of memory, so a cell's neighbours along x lie
// beside it. The band's edge is a wall, which no movable cell can feel.
#pragma once

#include <vector>

#include "../../chebyshev.h"
#include "../plan/lattice.h"

namespace ch::steady {

template <class T>
class Band {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  // Values on the band, with a vector of zeros at each end.
  class Field {
   public:
    void assign_zeros(size_t vectors) { values_.assign_zeros((vectors + 2) * kLanes); }
    T* at(size_t vector) const { return values_.data() + (vector + 1) * kLanes; }
    V get(size_t vector) const { return load(at(vector)); }
    void set(size_t vector, V x) const { store(at(vector), x); }

   private:
    Buffer<T> values_;
  };

  void build(const Lattice& lattice, const uint8_t* movable, T kappa, Team& team) {
    lattice_ = lattice;
    kappa_ = kappa;
    team_ = &team;
    find_vectors(movable);
    for (int axis = 0; axis < 3; ++axis) {
      weight_[axis] = std::pow(min(1.0, lattice.finest() / lattice.spacing[axis]), 2);
      if (axis == 2 || lattice.links) ahead_[axis].assign_zeros(size());
    }
    for (Field* field : {&u, &scale_, &potential_, &change_}) field->assign_zeros(size());
    for_each([&](size_t k) CH_LAMBDA {
      const Entry& entry = entries_[k];
      const auto joined = [&](int axis, int count) CH_LAMBDA {
        if (lattice.links) return load_flags<V>(lattice.links + entry.cell, count, 1 << axis);
        return first_lanes<V>(count);
      };
      const bool goes_on = k + 1 < size() && entries_[k + 1].cell == entry.cell + kLanes;
      ahead_[2].set(k, weight_[2] * joined(2, min(entry.to_row_end - 1, kLanes - !goes_on)));
      for (int axis = 0; axis < 2 && lattice.links; ++axis) {
        ahead_[axis].set(k, weight_[axis] * joined(axis, entry.to_row_end));
      }
      u.set(k, load_flags<V>(movable + entry.cell, entry.to_row_end));
    });
    for_each([&](size_t k) CH_LAMBDA { potential_.set(k, sum<true>(u, k) + kappa * u.get(k)); });
    for_each([&](size_t k) CH_LAMBDA {
      const V bound = sum<true>(potential_, k);
      scale_.set(k, u.get(k) / (bound > 0 ? bound : splat<V>(1)));
    });
  }

  size_t size() const { return entries_.size(); }
  size_t cell_of(size_t vector) const { return entries_[vector].cell; }
  CH_INLINE V where_movable(size_t k, V x, V otherwise = V{}) const {
    return scale_.get(k) > 0 ? x : otherwise;
  }

  // Where the value of a cell of the band is in a field, counted from at(0).
  int64_t position(size_t cell) const {
    const size_t row = cell / lattice_.size[2], x = cell % lattice_.size[2];
    const int64_t vector = index_[row * per_row_ + x / kLanes];
    return vector * kLanes + static_cast<int64_t>(x % kLanes);
  }

  template <class Visit>
  void for_each(Visit visit) const {
    for_each_task([&](size_t, size_t begin, size_t end) {
      for (size_t k = begin; k < end; ++k) visit(k);
    });
  }

  // Calls visit(task, begin, end). The tasks do not depend on the team's size.
  template <class Visit>
  void for_each_task(Visit visit) const {
    team_->for_each(tasks(), [&](int64_t task, int) {
      visit(task, task * kPerTask, min<size_t>(size(), (task + 1) * kPerTask));
    });
  }
  size_t tasks() const { return (size() + kPerTask - 1) / kPerTask; }

  template <class Value>
  void read(const Value* level, const Field& field) const {
    for_each([&](size_t k) CH_LAMBDA {
      field.set(k, load_some<V>(level + entries_[k].cell, entries_[k].to_row_end));
    });
  }

  // The level's cells in vector k become update(their values).
  template <class Value, class Update>
  CH_INLINE void write(Value* level, size_t k, Update update) const {
    Value* cells = level + entries_[k].cell;
    const int count = min(kLanes, entries_[k].to_row_end);
    const V x = update(load_some<V>(cells, count));
    if constexpr (std::is_same_v<Value, T>) return store_some(cells, x, count);
    for (int lane = 0; lane < count; ++lane) cells[lane] = static_cast<Value>(x[lane]);
  }

  // Calls use(k, L(Lx + kappa x)). It is right on movable cells, and for an `x` that is zero on all
  // others, everywhere.
  template <class Use>
  void apply(const Field& x, Use use) const {
    for_each([&](size_t k) CH_LAMBDA { potential_.set(k, sum(x, k) + kappa_ * x.get(k)); });
    for_each([&](size_t k) CH_LAMBDA { use(k, sum(potential_, k)); });
  }

  // Towards L(Lu + kappa u) = source, which may be null.
  void relax(const std::vector<ChebyshevStep>& steps, const Field* source, size_t first = 0) {
    for (size_t step = first; step < steps.size(); ++step) {
      const T momentum = steps[step].momentum, gain = steps[step].gain;
      apply(u, [&](size_t k, V residual) CH_LAMBDA {
        if (source) residual -= source->get(k);
        const V change = momentum * change_.get(k) - scale_.get(k) * residual;
        change_.set(k, change);
        u.set(k, u.get(k) + gain * change);
      });
    }
  }

  // The same from zero, where the first step needs no product.
  void relax_from_zero(const std::vector<ChebyshevStep>& steps, const Field& source) {
    const T gain = steps[0].gain;
    for_each([&](size_t k) CH_LAMBDA {
      change_.set(k, scale_.get(k) * source.get(k));
      u.set(k, gain * change_.get(k));
    });
    relax(steps, &source, 1);
  }

  Field u;

 private:
  static constexpr size_t kPerTask = 512;

  struct Entry {
    uint32_t cell;
    int32_t to_row_end;
    int32_t beside[2][2];  // by axis and direction; the vector itself where there is none
  };

  // Lx, or with kMagnitudes, the same matrix with every entry positive.
  template <bool kMagnitudes = false>
  CH_INLINE V sum(const Field& field, size_t k) const {
    const T* x = field.at(k);
    const V own = load(x);
    const auto edge = [own](V other) CH_LAMBDA { return kMagnitudes ? own + other : own - other; };
    const T* along = ahead_[2].at(k);
    V total = load(along) * edge(load(x + 1)) + load(along - 1) * edge(load(x - 1));
    const auto across = [&](int axis, bool walled) CH_LAMBDA {
      const size_t before = entries_[k].beside[axis][0], after = entries_[k].beside[axis][1];
      const V plain = splat<V>(weight_[axis]);
      if (!kMagnitudes || before != k)
        total += (walled ? ahead_[axis].get(before) : plain) * edge(field.get(before));
      if (!kMagnitudes || after != k)
        total += (walled ? ahead_[axis].get(k) : plain) * edge(field.get(after));
    };
    if (__builtin_expect(!lattice_.links, 1)) {
      if (lattice_.size[0] > 1) across(0, false);
      across(1, false);
    } else {
      if (lattice_.size[0] > 1) across(0, true);
      across(1, true);
    }
    return total;
  }

  void find_vectors(const uint8_t* movable) {
    const int depth = lattice_.size[0], height = lattice_.size[1], width = lattice_.size[2];
    per_row_ = (width + kLanes - 1) / kLanes;
    index_.assign(static_cast<size_t>(depth) * height * per_row_, -1);
    const auto slot = [&](int z, int y, int column) -> int32_t* {
      if (z < 0 || z >= depth || y < 0 || y >= height) return nullptr;
      return &index_[(static_cast<size_t>(z) * height + y) * per_row_ + column];
    };
    Team alone(1);
    lattice_.extent().for_each_block(alone, [&](int, int z, int y, int x, int count) {
      const uint8_t* row = movable + lattice_.index({z, y, 0});
      const auto any_near = [&](int begin, int end, int reach) {
        begin = max(0, begin - reach);
        return any_set(row + begin, min(width - end, reach) + end - begin);
      };
      if (!any_near(x, x + count, 2)) return;
      for (int first = x; first < x + count; first += kLanes) {
        int left = 2;  // of the reach, for the other axes
        while (left >= 0 && !any_near(first, min(x + count, first + kLanes), 2 - left)) --left;
        for (int dz = -left; dz <= left; ++dz) {
          for (int dy = std::abs(dz) - left; dy <= left - std::abs(dz); ++dy) {
            if (int32_t* mark = slot(z + dz, y + dy, first / kLanes)) *mark = 0;
          }
        }
      }
    });
    int32_t count = 0;
    for (int32_t& index : index_) index = index < 0 ? -1 : count++;
    entries_.resize(count);
    lattice_.extent().for_each_block(*team_, [&](int, int z, int y, int x, int length) {
      for (int first = x; first < x + length; first += kLanes) {
        const int32_t own = *slot(z, y, first / kLanes);
        if (own < 0) continue;
        const auto beside = [&](int dz, int dy) {
          const int32_t* other = slot(z + dz, y + dy, first / kLanes);
          return other && *other >= 0 ? *other : own;
        };
        entries_[own] = {static_cast<uint32_t>(lattice_.index({z, y, first})),
                         width - first,
                         {{beside(-1, 0), beside(1, 0)}, {beside(0, -1), beside(0, 1)}}};
      }
    });
  }

  Lattice lattice_{};
  Team* team_ = nullptr;
  T kappa_ = 0, weight_[3] = {};
  size_t per_row_ = 0;
  std::vector<int32_t> index_;
  std::vector<Entry> entries_;
  Field ahead_[3];  // the weight of the edge to the next cell; across rows, only with walls
  Field scale_, potential_, change_;
};

}  // namespace ch::steady
