// Which cells of a level become which of the next, one halved axis after another.
// torch_ch/_core/grid.py states it.
#pragma once

#include "lattice.h"

namespace ch::steady {

// The first pass interpolates values, and later ones corrections.
enum Pass { kFirst, kLater };

// The cells of another level that a cell takes its value from.
class TransferStencil {
 public:
  struct One {
    size_t cell;
    float weight;  // a small multiple of a power of two, so exact
  };

  TransferStencil() {}  // leaves the list uninitialised
  CH_INLINE void add(size_t cell, float weight) { list_[count_++] = {cell, weight}; }
  // Each gives this share of its weight to the cell `offset` further on.
  CH_INLINE void split(std::ptrdiff_t offset, float share) {
#pragma GCC unroll 4
    for (size_t k = 0; k < 4; ++k) {
      if (k == count_) break;
      list_[count_ + k] = {list_[k].cell + offset, list_[k].weight * share};
      list_[k].weight *= 1 - share;
    }
    count_ *= 2;
  }
  void clear() { count_ = 0; }
  const One* begin() const { return list_; }
  const One* end() const { return list_ + count_; }

 private:
  One list_[8];
  size_t count_ = 0;
};

class Coarsening {
 public:
  void plan(const Lattice& fine, Team& team) {
    team_ = &team;
    stages_ = 0;
    lattices_[0] = fine;
    for (int axis = 0; axis < 3; ++axis) {
      halved_[axis] = fine.size[axis] > 1 && fine.spacing[axis] < std::sqrt(2.0) * fine.finest();
      if (halved_[axis]) halve(axis);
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
  bool halves(int axis) const { return halved_[axis]; }
  int children() const { return 1 << stages_; }

  // The cells that a live fine cell is interpolated from.
  CH_OUTLINE TransferStencil parents_of(const Place& at) const {
    TransferStencil parents;
    if (fine().links) {
      add_parents(at, parents);
      return parents;
    }
    parents.add(coarse().index({at[0] >> halved_[0], at[1] >> halved_[1], at[2] >> halved_[2]}), 1);
#pragma GCC unroll 3
    for (int axis = 2; axis >= 0; --axis) {
      const int step = at[axis] % 2 ? 1 : -1, next = at[axis] + step;
      if (halved_[axis] && next >= 0 && next < fine().size[axis])
        parents.split(step * coarse().stride(axis), 0.25);
    }
    return parents;
  }

  CH_OUTLINE TransferStencil children_of(const Place& at) const {
    TransferStencil children;
    const Place first{at[0] << halved_[0], at[1] << halved_[1], at[2] << halved_[2]};
    children.add(fine().index(first), 1);
#pragma GCC unroll 3
    for (int axis = 0; axis < 3; ++axis) {
      if (halved_[axis] && first[axis] + 1 < fine().size[axis])
        children.split(fine().stride(axis), 0.5);
    }
    if (!fine().links) return children;
    uint8_t all = kOpen;
    for (const auto& child : children) all &= fine().links[child.cell];
    if (all == kOpen) return children;
    children.clear();
    add_children(at, children);
    return children;
  }

 protected:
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

  Team* team_ = nullptr;
  Extent blocks_{};
  bool regular_ = false;

 private:
  template <int kStage = 0>
  CH_INLINE void add_parents(const Place& at, TransferStencil& found, float weight = 1) const {
    if (kStage == stages_) return found.add(lattices_[kStage].index(at), weight);
    if constexpr (kStage < 3) {
      const Lattice &from = lattices_[kStage], &to = lattices_[kStage + 1];
      const int axis = axes_[kStage], step = at[axis] % 2 ? 1 : -1;
      Place near = at, edge = at;
      near[axis] /= 2;
      Place far = near;
      far[axis] += step;
      edge[axis] += min(step, 0);
      const bool alive = to.live(to.index(near));
      const bool has_far_parent =
          edge[axis] >= 0 && from.joined(edge, from.index(edge), axis) && to.live(to.index(far));
      const float far_weight = has_far_parent ? (alive ? 0.25 : 1) : 0;
      if (alive) add_parents<kStage + 1>(near, found, weight * (1 - far_weight));
      if (has_far_parent) add_parents<kStage + 1>(far, found, weight * far_weight);
    }
  }

  template <int kUndone = 0>
  CH_INLINE void add_children(const Place& at, TransferStencil& found, float share = 1) const {
    const Lattice& own = lattices_[stages_ - kUndone];
    if (!own.live(own.index(at))) return;
    if (kUndone == stages_) return found.add(own.index(at), share);
    if constexpr (kUndone < 3) {
      const Lattice& finer = lattices_[stages_ - kUndone - 1];
      const int axis = axes_[stages_ - kUndone - 1];
      Place child = at;
      child[axis] *= 2;
      if (finer.joined(child, finer.index(child), axis)) share /= 2;
      add_children<kUndone + 1>(child, found, share);
      if (++child[axis] < finer.size[axis]) add_children<kUndone + 1>(child, found, share);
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

  int stages_ = 0, axes_[3] = {}, halved_[3] = {};
  Lattice lattices_[4] = {};
  Buffer<uint8_t> links_[3];
};

}  // namespace ch::steady
