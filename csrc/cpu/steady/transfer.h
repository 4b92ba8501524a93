// How values pass between levels; torch_ch/_steady/grid.py states it.
#pragma once

#include "halving.h"
#include "lattice.h"

namespace ch {

// From a level to the next coarser one and back, one halved axis after another.
template <class T>
class Transfer {
 public:
  void plan(const Lattice& fine, Team& team) {
    team_ = &team;
    stages_ = 0;
    lattices_[0] = fine;
    for (int axis = 0; axis < 3; ++axis) {
      if (fine.size[axis] > 1 && fine.spacing[axis] < std::sqrt(2.0) * fine.finest()) halve(axis);
    }
    // The quick loops halve trailing axes, and take the others for a batch.
    blocks_ = fine.extent();
    const Place& halved = coarse().size;
    if (halved[0] == fine.size[0]) blocks_ = {fine.size[0], 1, fine.size[1], fine.size[2]};
    if (axes_[0] == 2) blocks_ = {fine.size[0] * fine.size[1], 1, 1, fine.size[2]};
    const Extent half = blocks_.halved();
    regular_ = half.cells() == coarse().cells() && half.width == halved[2];
  }

  const Lattice& fine() const { return lattices_[0]; }
  const Lattice& coarse() const { return lattices_[stages_]; }
  int children() const { return 1 << stages_; }

  // read(i, count) is a vector of the fine cells from i on, and zero after `count` of them.
  template <class Read>
  void average(Read read, T* out) const {
    const Extent blocks = regular_ ? blocks_.halved() : coarse().extent();
    blocks.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks.row(image, z, y) + x;
      if (regular_ && is_open(image, z, y, x, count)) {
        return halve_block(blocks_, {image, z, y, x, count}, read, out + at);
      }
      Place place = coarse().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        T sum = 0;
        for_each_child(place, [&](size_t child, T share) { sum += share * read(child, 1)[0]; });
        out[at + i] = sum;
      }
    });
  }

  // Calls add(i, count, gradients), once for each fine cell that has a parent.
  template <class Add>
  void average_transposed(const T* grad, Add add) const {
    if (!is_plain()) {
      return coarse().extent().for_each_block(*team_, [&](int, int z, int y, int x, int count) {
        for (Place place{z, y, x}; place[2] < x + count; ++place[2]) {
          const T own = grad[coarse().index(place)];
          for_each_child(
              place, [&](size_t child, T share) { add(child, 1, splat<Vector<T>>(share * own)); });
        }
      });
    }
    blocks_.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      halve_block_transposed(blocks_, {image, z, y, x, count}, grad, add);
    });
  }

  // A movable cell of `u` becomes the interpolated level plus its own value: all of it, or if
  // `replaces`, only the share that dead parents leave.
  void interpolate(const T* from, const uint8_t* movable, T* u, bool replaces) const {
    blocks_.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks_.row(image, z, y) + x;
      const uint8_t* __restrict wanted = movable + at;
      T* __restrict own = u + at;
      if (count == kBlock && !any_set(wanted, kBlock)) return;
      if (is_plain()) {
        return double_block(blocks_, {image, z, y, x, count}, from, wanted, own, replaces);
      }
      Place place = fine().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        if (!wanted[i]) continue;
        T sum = 0, kept = 1;
        for_each_parent(place, [&](size_t parent, T weight) {
          sum += weight * from[parent];
          kept -= replaces * weight;
        });
        own[i] = (kept > 0 ? kept * own[i] : 0) + sum;
      }
    });
  }

  // The adjoint of `interpolate`. Rows share their parents, so it runs on one thread.
  void interpolate_transposed(T* to, const uint8_t* movable, T* grad, bool replaces) const {
    std::fill_n(to, coarse().cells(), T{0});
    Team alone(1);
    blocks_.for_each_block(alone, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks_.row(image, z, y) + x;
      const uint8_t* __restrict wanted = movable + at;
      T* __restrict own = grad + at;
      if (count == kBlock && !any_set(wanted, kBlock)) return;
      if (is_plain()) {
        return double_block_transposed(blocks_, {image, z, y, x, count}, to, wanted, own, replaces);
      }
      Place place = fine().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        if (!wanted[i]) continue;
        T kept = 1;
        for_each_parent(place, [&](size_t parent, T weight) {
          to[parent] += weight * own[i];
          kept -= replaces * weight;
        });
        own[i] *= kept;
      }
    });
  }

  // Calls visit(coarse index, weight) for the cells that a live fine cell is interpolated from.
  template <int kStage = 0, class Visit>
  CH_INLINE void for_each_parent(const Place& at, Visit visit, T weight = 1) const {
    if (kStage == stages_) return visit(lattices_[kStage].index(at), weight);
    if constexpr (kStage < 3) {
      const Lattice &from = lattices_[kStage], &to = lattices_[kStage + 1];
      const int axis = axes_[kStage], step = at[axis] % 2 ? 1 : -1;
      Place near = at, edge = at;
      near[axis] /= 2;
      Place far = near;
      far[axis] += step;
      edge[axis] += min(step, 0);
      const bool alive = to.live(to.index(near));
      const bool leans =
          edge[axis] >= 0 && from.joined(edge, from.index(edge), axis) && to.live(to.index(far));
      const T lean = leans ? (alive ? 0.25 : 1) : 0;
      if (alive) for_each_parent<kStage + 1>(near, visit, weight * (1 - lean));
      if (leans) for_each_parent<kStage + 1>(far, visit, weight * lean);
    }
  }

 private:
  bool is_plain() const { return regular_ && !fine().links; }

  // Whether the children of a coarse block are clear of walls.
  bool is_open(int image, int z, int y, int x, int count) const {
    if (!fine().links) return true;
    uint8_t all = kOpen;
    for (int k = 0; k < (blocks_.depth > 1 ? 4 : 2); ++k) {
      const uint8_t* row = fine().links + blocks_.row(image, 2 * z + k / 2, 2 * y + k % 2) + 2 * x;
      for (int i = 0, n = min(2 * count, blocks_.width - 2 * x); i < n; ++i) all &= row[i];
    }
    return all == kOpen;
  }

  template <int kUndone = 0, class Visit>
  CH_INLINE void for_each_child(const Place& at, Visit visit, T share = 1) const {
    const Lattice& own = lattices_[stages_ - kUndone];
    if (!own.live(own.index(at))) return;
    if (kUndone == stages_) return visit(own.index(at), share);
    if constexpr (kUndone < 3) {
      const Lattice& finer = lattices_[stages_ - kUndone - 1];
      const int axis = axes_[stages_ - kUndone - 1];
      Place child = at;
      child[axis] *= 2;
      if (finer.joined(child, finer.index(child), axis)) share /= 2;
      for_each_child<kUndone + 1>(child, visit, share);
      if (++child[axis] < finer.size[axis]) for_each_child<kUndone + 1>(child, visit, share);
    }
  }

  void halve(int axis) {
    const Lattice& from = lattices_[stages_];
    Buffer<uint8_t>& links = links_[stages_];
    axes_[stages_] = axis;
    Lattice& to = lattices_[++stages_] = from;
    to.size[axis] = (from.size[axis] + 1) / 2;
    to.spacing[axis] *= 2;
    if (!from.links) return;
    // What the children are joined to, or zero for a dead cell.
    Buffer<uint8_t> merged(to.cells());
    to.extent().for_each_block(*team_, [&](int, int z, int y, int x, int count) {
      Place child{z, y, x};
      uint8_t* __restrict out = &merged[to.index(child)];
      child[axis] *= 2;
      const uint8_t* first = from.links + from.index(child);
      const uint8_t along = 1 << axis;
      const auto pair = [along](uint8_t a, uint8_t b) -> uint8_t {
        return (a & along) | ((a ^ b) & kLive) ? (a & ~along) | b : 0;
      };
      const int left = from.size[axis] - child[axis];
      const int pairs = axis == 2 ? min(count, left / 2) : left > 1 ? count : 0;
      const size_t stride = from.stride(axis);
      if (axis == 2) {
        for (int i = 0; i < pairs; ++i) out[i] = pair(first[2 * i], first[2 * i + 1]);
      } else {
        for (int i = 0; i < pairs; ++i) out[i] = pair(first[i], first[i + stride]);
      }
      for (int i = pairs; i < count; ++i) out[i] = first[axis == 2 ? 2 * i : i];
    });
    links.reserve(to.cells());
    join_cells(to, merged.data(), links.data(), *team_);
    to.links = links.data();
  }

  Team* team_ = nullptr;
  int stages_ = 0, axes_[3] = {};
  Lattice lattices_[4] = {};
  Buffer<uint8_t> links_[3];
  Extent blocks_{};
  bool regular_ = false;
};

}  // namespace ch
