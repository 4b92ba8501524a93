// The levels of an image with all their cells, relaxed with A = I.
// torch_ch/_steady/pyramid.py states them.
#pragma once

#include <deque>

#include "../multigrid/passes.h"
#include "../plan/walls.h"
#include "band.h"
#include "transfer.h"

namespace ch::steady {

template <class T>
struct DenseLevel {
  Lattice lattice;
  const uint8_t* movable;
  T* u;  // in a backward pass, its gradient
  DenseTransfer<T> down;
  Buffer<T> own_u, known, spare;  // `known` is each cell's share, but not on the finest level
  Buffer<uint8_t> own_movable;
};

// The last level is never relaxed: it is a point, or has nothing to move.
template <class T>
class DenseLevels final : public Hierarchy {
 public:
  DenseLevels(const ChImages& images, const ChFill& fill, Team& team)
      : images_(images), fill_(fill), team_(team), levels_(1) {}

  void build(const Lattice& lattice, const uint8_t* damaged) {
    levels_[0].lattice = lattice;
    levels_[0].movable = damaged;
    const V fallback = splat<V>(lattice.links ? kFallbackWeight : 0);
    const auto finest_known = [=](size_t i, int count) CH_LAMBDA {
      return load_some<V>(damaged + i, count) > 0 ? fallback : first_lanes<V>(count);
    };
    bool moves = true;
    for (last_ = 0; moves && levels_[last_].lattice.cells() > 1; ++last_) {
      if (last_ + 1 == static_cast<int>(levels_.size())) levels_.emplace_back();
      DenseLevel<T>&fine = levels_[last_], &coarse = levels_[last_ + 1];
      fine.down.plan(fine.lattice, fine.movable, team_);
      coarse.lattice = fine.down.coarse();
      const size_t cells = coarse.lattice.cells();
      coarse.own_u.reserve(cells);
      coarse.known.reserve(cells);
      coarse.own_movable.reserve(cells);
      coarse.u = coarse.own_u.data();
      coarse.movable = coarse.own_movable.data();
      last_ ? fine.down.restrict(fine.known.data(), coarse.known.data())
            : fine.down.restrict_from(finest_known, coarse.known.data());
      moves = mark_movable(coarse, fill_.dirichlet_rule);
    }
  }

  DenseLevel<T>& operator[](int depth) { return levels_[depth]; }
  int last() const override { return last_; }
  bool moves(int) const override { return true; }

  void weigh_finest() override { scale_damage(kFallbackWeight); }

  void divide_by_known(int depth) override {
    if (depth == 0) return scale_damage(1 / kFallbackWeight);
    for_each_chunk(depth, [&level = levels_[depth]](size_t begin, size_t end) {
      T* __restrict u = level.u;
      const T* __restrict known = level.known.data();
      for (size_t i = begin; i < end; ++i) u[i] /= known[i] > 0 ? known[i] : 1;
    });
  }

  void restrict(int depth, Pass) override {
    levels_[depth].down.restrict(levels_[depth].u, levels_[depth + 1].u);
  }
  void restrict_adjoint(int depth, Pass) override {
    levels_[depth].down.restrict_adjoint(levels_[depth + 1].u, levels_[depth].u);
  }
  void prolong(int depth, Pass pass) override {
    levels_[depth].down.prolong(levels_[depth + 1].u, levels_[depth].u, pass == kFirst);
  }
  void prolong_adjoint(int depth, Pass pass) override {
    levels_[depth].down.prolong_adjoint(levels_[depth + 1].u, levels_[depth].u, pass == kFirst);
  }

  void remember(int depth, double factor) override {
    for_each_chunk(depth, [u = levels_[depth].u, before = remembered(depth),
                           factor = static_cast<T>(factor)](size_t begin, size_t end) {
      for (size_t i = begin; i < end; ++i) before[i] = u[i] *= factor;
    });
  }

  void keep_change(int depth, double factor) override {
    for_each_chunk(depth, [u = levels_[depth].u, before = remembered(depth),
                           factor = static_cast<T>(factor)](size_t begin, size_t end) {
      for (size_t i = begin; i < end; ++i) u[i] = factor * (u[i] - before[i]);
    });
  }

  void relax(int depth, const Relaxation& how) override {
    if (cancelled(images_)) return;
    const DenseLevel<T>& level = levels_[depth];
    band_.build(level.lattice, level.movable, how.kappa, team_);
    band_.read(level.u, band_.u);
    band_.relax(how.steps, nullptr);
    band_.for_each([&](size_t k) {
      band_.write(level.u, k, [&](V old) { return band_.where_movable(k, band_.u.get(k), old); });
    });
  }

  // The steps take u to u - Q B u, and Q and B are both symmetric. Q is the steps from zero.
  void relax_adjoint(int depth, const Relaxation& how) override {
    if (cancelled(images_)) return;
    const DenseLevel<T>& level = levels_[depth];
    band_.build(level.lattice, level.movable, how.kappa, team_);
    source_.assign_zeros(band_.size());
    band_.read(level.u, source_);
    band_.relax_from_zero(how.steps, source_);
    band_.apply(band_.u, [&](size_t k, V product) {
      band_.write(level.u, k, [product](V grad) { return grad - product; });
    });
  }

  // Calls visit(begin, end) on chunks of a level's cells.
  template <class Visit>
  void for_each_chunk(int depth, Visit visit) {
    constexpr size_t kChunk = 1 << 15;
    const size_t cells = levels_[depth].lattice.cells();
    team_.for_each((cells + kChunk - 1) / kChunk, [&](int64_t task, int) {
      visit(task * kChunk, min<size_t>(cells, (task + 1) * kChunk));
    });
  }

 private:
  using V = Vector<T>;

  // Without walls the damage starts at zero, and its gradient is not wanted.
  void scale_damage(T factor) {
    if (!levels_[0].lattice.links) return;
    for_each_chunk(
        0, [u = levels_[0].u, damaged = levels_[0].movable, factor](size_t begin, size_t end) {
          for (size_t i = begin; i < end; ++i) u[i] *= damaged[i] ? factor : 1;
        });
  }

  // After the first pass, only its adjoint needs the known shares.
  T* remembered(int depth) {
    DenseLevel<T>& level = levels_[depth];
    if (fill_.grad_result) level.spare.reserve(level.lattice.cells());
    return (fill_.grad_result ? level.spare : level.known).data();
  }

  bool mark_movable(DenseLevel<T>& level, const ChDirichletRule& dirichlet_rule) {
    std::atomic<bool> moves{false};
    const Lattice& lattice = level.lattice;
    const T share_ratio = dirichlet_rule.share_ratio, full_share = dirichlet_rule.full_share,
            nothing = dirichlet_rule.nothing_known;
    lattice.extent().for_each_block(team_, [&](int, int z, int y, int x, int count) {
      const size_t at = lattice.index({z, y, x});
      const T* __restrict known = &level.known[at];
      uint8_t* __restrict movable = &level.own_movable[at];
      uint8_t in_doubt = 0;
      for (int i = 0; i < count; ++i) {
        const uint8_t is_empty = known[i] < nothing, is_faint = known[i] * share_ratio < 1;
        movable[i] = is_empty | is_faint;
        in_doubt |= is_faint & !is_empty;
      }
      for (int i = 0; in_doubt && i < count; ++i) {
        if (!movable[i] || known[i] < nothing) continue;
        const T largest =
            lattice.largest_around([&](size_t k) { return level.known[k]; }, {z, y, x + i}, at + i);
        movable[i] = largest >= full_share || known[i] * share_ratio < largest;
      }
      if (const uint8_t* __restrict links = lattice.links) {
        for (int i = 0; i < count; ++i) movable[i] &= links[at + i] != 0;
      }
      if (!moves.load(std::memory_order_relaxed) && any_set(movable, count)) moves = true;
    });
    return moves;
  }

  const ChImages& images_;
  const ChFill& fill_;
  Team& team_;
  std::deque<DenseLevel<T>> levels_;
  int last_ = 0;
  Band<T> band_;
  typename Band<T>::Field source_;
};

}  // namespace ch::steady
