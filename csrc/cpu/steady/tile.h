// One steered relaxation of one tile of a level, and its adjoint.
//
// A step reaches two cells, so the tile is relaxed with a halo that shrinks as the steps go, and
// comes out exactly as it would in the whole level.
#pragma once

#include "relaxation.h"
#include "stencil.h"

namespace ch {

// Vectors for a level, held back until no tile reads the level any more.
template <class T>
class Patch {
 public:
  using V = Vector<T>;

  void open(size_t most) {
    values_.reserve(most);
    places_.reserve(most);
    size_ = 0;
  }

  CH_INLINE void add(size_t cell, int count, V values) {
    values_[size_] = values;
    places_[size_++] = {static_cast<uint32_t>(cell), count};
  }

  void write_to(T* level) const {
    for (size_t k = 0; k < size_; ++k)
      store_some(level + places_[k].cell, values_[k], places_[k].count);
  }

  void add_to(T* level) const {
    for (size_t k = 0; k < size_; ++k) {
      const auto [cell, count] = places_[k];
      store_some(level + cell, load_some<V>(level + cell, count) + values_[k], count);
    }
  }

 private:
  struct Where {
    uint32_t cell;
    int32_t count;
  };
  Buffer<V> values_;
  Buffer<Where> places_;
  size_t size_ = 0;
};

template <class T>
class Tile {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  // `core` starts at a whole number of vectors. With `taped`, `reverse` must follow, not `close`.
  void relax(const Lattice& lattice, const uint8_t* movable, const Stored<T>& level,
             const Rect& core, const Relaxation& how, bool taped, bool same_cells = false) {
    const int steering_reach = 3 + 2 * how.blurs;
    steps_ = static_cast<int>(how.steps.size());
    Rect area =
        core.grown(2 * steps_ + steering_reach).within({0, lattice.size[1], 0, lattice.size[2]});
    area.left -= area.left % kLanes;
    core_ = {core.top - area.top, core.bottom - area.top, core.left - area.left,
             core.right - area.left};
    if (!same_cells) canvas_.open(lattice, movable, area, taped ? kAllSlots : kForwardSlots);
    const Weights<T> weights(canvas_, lattice, how);
    widest_ = weights.widest();
    weights.read(level, movable);
    taped_ = taped;
    weights.steer(array(taped ? kOwnEdges : kStructure), array(taped ? kTrace : kSpare));
    if (!taped) canvas_.lend(kStructure, 4);
    if (!taped) canvas_.lend(kWhole);
    borrow_zeros(kPotential, 1);
    find_scale(how.tension);
    taped ? take_taped_steps(how) : take_steps(how);
  }

  void result(Patch<T>& patch) const {
    const V* u = array(kU);
    patch.open(canvas_.vectors(kMoving));
    canvas_.for_each(kMoving, core_, [&](const Spot& at) CH_LAMBDA {
      patch.add(canvas_.cell(at), canvas_.to_row_end(at), u[at.own]);
    });
  }

  // For a tile that is the whole level.
  void write_to(T* level) const {
    const V* u = array(kU);
    canvas_.for_each(kMoving, [&](const Spot& at) CH_LAMBDA {
      store_some(level + canvas_.cell(at), u[at.own], canvas_.to_row_end(at));
    });
  }

  void close() const {
    canvas_.clear(widest_, kU, kSpare - kU);
    canvas_.clear(kWithin1, kSpare, 1);
  }

  // `patch` gets what must be added to the level's gradient.
  void reverse(const Lattice& lattice, const T* level_grad, const Relaxation& how,
               Patch<T>& patch) {
    V* grad = array(kGradU);
    const auto add_seed = [&](T sign) {
      canvas_.for_each(kMoving, core_, [&](const Spot& at) CH_LAMBDA {
        grad[at.own] += sign * load_some<V>(level_grad + canvas_.cell(at), canvas_.to_row_end(at));
      });
    };
    add_seed(1);
    borrow_zeros(kGradSpare, kAllSlots - kGradSpare);
    for (int step = steps_ - 1; step >= 0; --step) undo(how, step);
    reverse_scale(how.tension);
    const V* start = taped(0, kOldU);
    V* u = array(kU);
    canvas_.for_each(kMoving, [=](const Spot& at) CH_LAMBDA { u[at.own] = start[at.own]; });
    Weights<T>(canvas_, lattice, how).reverse();
    add_seed(-1);
    patch.open(canvas_.vectors(widest_));
    canvas_.for_each(widest_, [&](const Spot& at) CH_LAMBDA {
      patch.add(canvas_.cell(at), canvas_.to_row_end(at), grad[at.own]);
    });
    close();
    canvas_.clear(kWithin2, kTrace, kGradU - kTrace);
    canvas_.clear(widest_, kGradU, 1);
  }

 private:
  enum { kPotential = kSpare };
  enum { kByExcess = kGradSpare, kByPotential, kByChange, kByScale, kByCarry, kBySecondCarry };
  enum Taped { kOldU, kOldPotential, kOldExcess, kTapedAStep };

  V* array(int slot) const { return canvas_.array(slot); }
  V* borrowed(int slot) const { return canvas_.array(slot, true); }
  V* edges() const { return taped_ ? array(kOwnEdges) : borrowed(kStructure); }
  V* scales() const { return taped_ ? array(kOwnScale) : borrowed(kMovable); }
  V* changes() const { return taped_ ? array(kOwnChange) : borrowed(kWhole); }
  void borrow_zeros(int first_slot, int count) const {
    CH_ASSERT(canvas_.is_clear(first_slot, count));
    canvas_.lend(first_slot, count);
  }
  V* taped(int step, Taped what) const {
    return tape_.data() + (step * kTapedAStep + what) * canvas_.pitch();
  }

  // The cells within `reach` of those that a step must update, with their left neighbours.
  Rect around_step(int step, int reach) const {
    Rect cells = core_.grown(2 * (steps_ - 1 - step) + reach);
    --cells.left;
    return cells.within(canvas_.all());
  }

  template <class Use>
  CH_INLINE void magnitudes(int of, Margin margin, Use use) const {
    const Stencil<T> stencil(edges(), canvas_.pitch());
    const V* x = of == kMovable ? array(of) : borrowed(of);
    canvas_.for_each_run(margin, [&](const Spot& at, int rows) CH_LAMBDA {
      const Carry<V> carry =
          of == kByScale ? carry_in(borrowed(kByCarry), at) : carry_by_row(canvas_, 0, at);
      stencil.magnitudes_down_run(x, carry, at, rows, use);
    });
  }

  CH_OUTLINE void bound_inner_rows(T tension) const {
    V* inner = borrowed(kPotential);
    magnitudes(kMovable, kWithin1, [=](const Spot& at, V sum, const auto& c) CH_LAMBDA {
      inner[at.own] = sum + tension * c.upper_left;
    });
  }

  CH_OUTLINE void find_scale(T tension) const {
    bound_inner_rows(tension);
    const V* movable = array(kMovable);
    if (!taped_) canvas_.lend(kMovable);
    V* scale = scales();
    magnitudes(kPotential, kMoving, [=](const Spot& at, V bound, const auto&) CH_LAMBDA {
      scale[at.own] = bound > 0 ? movable[at.own] * reciprocal(bound) : V{};
    });
  }

  // Each strip moves right after its neighbour's potential is found, while their weights are near.
  template <bool kTaped>
  CH_OUTLINE void take_step(const ChebyshevStep& step, T tension, const Rect& inner,
                            const Rect& outer, V* potential, V* excesses) const {
    const Stencil<T> stencil(edges(), canvas_.pitch());
    const T momentum = step.momentum, gain = step.gain;
    const V* scale = scales();
    V *u = array(kU), *change = changes();
    const auto find_potential = [&](const Spot& first, int rows) CH_LAMBDA {
      stencil.down_run(u, carry_by_row(canvas_, 0, first), first, rows,
                       [&](const Spot& at, V lu, const auto& c)
                           CH_LAMBDA { potential[at.own] = lu + tension * c.upper_left; });
    };
    const auto move_cells = [&](const Spot& first, int rows) CH_LAMBDA {
      stencil.down_run(potential, carry_by_row(canvas_, 1, first), first, rows,
                       [&](const Spot& at, V excess, const auto&) CH_LAMBDA {
                         const V move = momentum * change[at.own] - scale[at.own] * excess;
                         change[at.own] = move;
                         u[at.own] += gain * move;
                         if constexpr (kTaped) excesses[at.own] = excess;
                       });
    };
    if (is_small()) {
      canvas_.for_each_run(kWithin1, find_potential);
      return canvas_.for_each_run(kMoving, move_cells);
    }
    for (int strip = outer.left / kLanes; (strip - 1) * kLanes < outer.right; ++strip) {
      canvas_.for_each_run(kWithin1, strip, outer, find_potential);
      canvas_.for_each_run(kMoving, strip - 1, inner, move_cells);
    }
  }

  // Then there is no halo to shrink, and no cache to outgrow.
  bool is_small() const {
    return core_.width() == canvas_.all().right && core_.height() == canvas_.all().bottom &&
           max(core_.width(), core_.height()) <= 32;
  }

  // A large tile goes band by band, each through all the steps, two rows further up at each.
  void take_steps(const Relaxation& how) const {
    constexpr size_t kFitsCache = 1 << 16;  // bytes an array
    const Rect all = canvas_.all();
    const int end = all.bottom + 2 * steps_;
    const int band = canvas_.vectors(kWithin1) * sizeof(V) <= kFitsCache ? end + 1 : 32;
    for (int top = -1; top < end; top += band) {
      for (int step = 0; step < steps_; ++step) {
        const int first = top - 2 * step;
        const Rect inner = around_step(step, 0).within({first, first + band, 0, all.right});
        const Rect outer = around_step(step, 1).within({first + 1, first + band + 1, 0, all.right});
        if (inner.height() <= 0 && outer.height() <= 0) continue;
        take_step<false>(how.steps[step], how.tension, inner, outer, borrowed(kPotential), nullptr);
      }
    }
  }

  // What an earlier tile left on the tape is finite, and is only ever multiplied by zero.
  void take_taped_steps(const Relaxation& how) {
    const size_t needed = steps_ * kTapedAStep * canvas_.pitch();
    if (needed > tape_size_) tape_.assign_zeros(tape_size_ = needed);
    const V* u = array(kU);
    for (int step = 0; step < steps_; ++step) {
      V* old = taped(step, kOldU);
      canvas_.for_each(kWithin2, [=](const Spot& at) CH_LAMBDA { old[at.own] = u[at.own]; });
      take_step<true>(how.steps[step], how.tension, around_step(step, 0), around_step(step, 1),
                      taped(step, kOldPotential), taped(step, kOldExcess));
    }
  }

  CH_OUTLINE void undo(const Relaxation& how, int step) const {
    const Stencil<T> stencil(edges(), canvas_.pitch());
    const T momentum = step + 1 < steps_ ? how.steps[step + 1].momentum : 0;
    const T gain = how.steps[step].gain, tension = how.tension;
    const V *scale = scales(), *old_excess = taped(step, kOldExcess);
    const V *old_u = taped(step, kOldU), *old_potential = taped(step, kOldPotential);
    V *grad = array(kGradU), *by_excess = borrowed(kByExcess),
      *by_potential = borrowed(kByPotential);
    V *by_change = borrowed(kByChange), *by_scale = borrowed(kByScale),
      *by_weight = array(kGradEdges);
    V *carry = borrowed(kByCarry), *second_carry = borrowed(kBySecondCarry);
    const size_t pitch = canvas_.pitch();

    for_each_run(kMoving, step, 0, [=](const Spot& first, int rows) CH_LAMBDA {
      for (std::ptrdiff_t i = first.own; i < first.own + rows; ++i) {
        const V move = momentum * by_change[i] + gain * grad[i], excess = -scale[i] * move;
        by_change[i] = move;
        by_excess[i] = excess;
        by_scale[i] += excess * old_excess[i];  // times the scale
      }
    });
    for_each_run(kWithin1, step, 1, [=](const Spot& first, int rows) CH_LAMBDA {
      stencil.down_run(by_excess, carry_in(carry, first), first, rows,
                       [=](const Spot& at, V sum, const auto&)
                           CH_LAMBDA { by_potential[at.own] = sum; });
    });
    // Each product with L adds to an edge's gradient the drops, across it, of its two factors.
    for_each_run(kWithin2, step, 2, [=](const Spot& first, int rows) CH_LAMBDA {
      Corners<V> u(old_u, first), potential(old_potential, first), excess(by_excess, first);
      const auto add = [&](const Spot& at, V sum, const Corners<V>& own) CH_LAMBDA {
        u.move_to(at);
        potential.move_to(at);
        excess.move_to(at);
#pragma GCC unroll 4
        for (int edge = 0; edge < 4; ++edge) {
          V& total = by_weight[edge * pitch + at.own];
          total = (total + own.drops()[edge] * u.drops()[edge]) +
                  excess.drops()[edge] * potential.drops()[edge];
        }
        grad[at.own] = (grad[at.own] + tension * own.upper_left) + sum;
      };
      stencil.down_run(by_potential, carry_in(second_carry, first), first, rows, add);
    });
  }

  template <class Visit>
  CH_INLINE void for_each_run(Margin margin, int step, int reach, Visit visit) const {
    const Rect part = around_step(step, reach);
    for (int strip = part.left / kLanes; strip * kLanes < part.right; ++strip) {
      canvas_.for_each_run(margin, strip, part, visit);
    }
  }

  CH_OUTLINE void reverse_scale(T tension) const {
    bound_inner_rows(tension);
    const V *movable = array(kMovable), *scale = scales(), *inner = borrowed(kPotential);
    V *by_bound = borrowed(kByScale), *by_inner = borrowed(kByPotential);
    canvas_.for_each(kMoving,
                     [=](const Spot& at) CH_LAMBDA { by_bound[at.own] *= -scale[at.own]; });
    magnitudes(kByScale, kWithin1,
               [=](const Spot& at, V sum, const auto&) CH_LAMBDA { by_inner[at.own] = sum; });
    const V* weights = edges();
    V* by_weight = array(kGradEdges);
    const size_t pitch = canvas_.pitch();
    for (const auto& [by, values] : {std::pair{by_bound, inner}, std::pair{by_inner, movable}}) {
      canvas_.for_each(kWithin2, [=, by = by, values = values](const Spot& at) CH_LAMBDA {
        Corners<V> a(by, at), b(values, at);
        a.move_to(at);
        b.move_to(at);
#pragma GCC unroll 4
        for (int edge = 0; edge < 4; ++edge) {
          const auto [p, q] = a.ends()[edge];
          const auto [x, y] = b.ends()[edge];
          const size_t i = edge * pitch + at.own;
          by_weight[i] += weights[i] < 0 ? (p - q) * (x - y) : (p + q) * (x + y);
        }
      });
    }
    canvas_.clear(kWithin1, kSpare, 1);
    canvas_.clear(kWithin2, kGradSpare, kAllSlots - kGradSpare);
  }

  Canvas<T> canvas_;
  Rect core_{};
  int steps_ = 0;
  bool taped_ = false;
  Margin widest_ = kWithin8;
  Buffer<V> tape_;
  size_t tape_size_ = 0;
};

}  // namespace ch
