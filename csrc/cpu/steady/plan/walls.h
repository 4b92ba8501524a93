// The finest level of an image with ignored pixels, and a rough fill that crosses none of them.
// `peel` in torch_ch/_core/grid.py states it.
#pragma once

#include <vector>

#include "lattice.h"

namespace ch::steady {

// The weight of a damaged pixel's rough fill, which counts only where nothing else does.
constexpr double kFallbackWeight = 0x1p-60;

class Walls {
 public:
  // Gives `lattice` its links.
  void build(Lattice& lattice, const uint8_t* damaged, const uint8_t* ignored, Team& team) {
    const size_t cells = lattice.cells();
    lattice_ = lattice;
    state_.reserve(cells);
    reached_.assign_zeros(cells);
    links_.reserve(cells);
    uint8_t* __restrict state = state_.data();
    for (size_t i = 0; i < cells; ++i) state[i] = damaged[i] ? kWaiting : ignored[i] ? 0 : kOpen;
    order_.clear();
    size_t waiting = 0;
    Team alone(1);
    lattice.extent().for_each_block(alone, [&](int, int z, int y, int x, int count) {
      const size_t at = lattice.index({z, y, x});
      if (!any_set(damaged + at, count)) return;
      for (int i = 0; i < count; ++i) {
        waiting += damaged[at + i] != 0;
        if (damaged[at + i] && sides_in({z, y, x + i}, kOpen)) enqueue(at + i);
      }
    });
    for (size_t first = 0, last; first < (last = order_.size()); first = last)
      add_layer(first, last);
    cuts_off_ = order_.size() < waiting;
    if (cuts_off_) std::replace(state, state + cells, kWaiting, uint8_t{0});
    join_cells(lattice, state, links_.data(), team);
    lattice.links = links_.data();
  }

  const uint8_t* reached() const { return reached_.data(); }
  bool cuts_off() const { return cuts_off_; }

  // Makes the rough fill. u(cell) is a reference to a cell's value.
  template <class Values>
  void peel(Values u) const {
    for (const Cell& cell : order_) {
      std::decay_t<decltype(u(0))> sum = 0;
      for_each_side(cell.index, cell.sources, [&](size_t source) { sum += u(source); });
      u(cell.index) = sum / __builtin_popcount(cell.sources);
    }
  }

  // Passes the gradient of the rough fill on to the known pixels.
  template <class Values>
  void peel_adjoint(Values grad) const {
    for (auto cell = order_.rbegin(); cell != order_.rend(); ++cell) {
      const auto share = grad(cell->index) / __builtin_popcount(cell->sources);
      for_each_side(cell->index, cell->sources, [&](size_t source) { grad(source) += share; });
    }
  }

 private:
  static constexpr uint8_t kWaiting = 16, kQueued = 32;  // else kOpen once filled, or 0 for a wall

  struct Cell {
    uint32_t index;
    uint8_t sources;  // a bit for each side
  };

  void enqueue(size_t i) {
    state_[i] = kQueued;
    order_.push_back({static_cast<uint32_t>(i), 0});
  }

  void add_layer(size_t first, size_t last) {
    for (size_t k = first; k < last; ++k) {
      const size_t i = order_[k].index;
      const Place place = lattice_.place(i);
      order_[k].sources = sides_in(place, kOpen);
      for_each_side(i, sides_in(place, kWaiting), [&](size_t next) { enqueue(next); });
    }
    for (size_t k = first; k < last; ++k) {
      state_[order_[k].index] = kOpen;
      reached_[order_[k].index] = 1;
    }
  }

  uint8_t sides_in(const Place& at, uint8_t state) const {
    const size_t i = lattice_.index(at);
    int sides = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const size_t stride = lattice_.stride(axis);
      sides |= (at[axis] > 0 && state_[i - stride] == state) << 2 * axis;
      sides |= (at[axis] + 1 < lattice_.size[axis] && state_[i + stride] == state)
               << (2 * axis + 1);
    }
    return sides;
  }

  template <class Visit>
  void for_each_side(size_t i, int sides, Visit visit) const {
    for (; sides; sides &= sides - 1) {
      const int side = __builtin_ctz(sides);
      visit(side % 2 ? i + lattice_.stride(side / 2) : i - lattice_.stride(side / 2));
    }
  }

  Lattice lattice_{};
  Buffer<uint8_t> state_, reached_, links_;
  std::vector<Cell> order_;
  bool cuts_off_ = false;
};

}  // namespace ch::steady
