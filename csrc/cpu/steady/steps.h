// Chebyshev's steps on one tile, and their adjoint.
//
// They find the change e of the movable cells, from zero, in L(L + kappa) e = -excess. Since e is
// zero on all other cells, only the edges that touch a movable cell matter. So the vectors within
// one of the damage are packed into a list, the other edges are cut, and the list is then one long
// run. Thin damage costs no start of a run, and no row of known pixels above or below it.
#pragma once

#include <climits>

#include "relaxation.h"
#include "stencil.h"

namespace ch {

template <class V>
class Steps {
 public:
  using T = Real<V>;
  static constexpr int kLanes = Lanes<V>::kCount, kBytes = sizeof(V);

  static size_t arrays(size_t steps, bool taped) { return kFields + (taped ? 2 * steps + 1 : 3); }

  // The operands have the canvas's layout. With `taped`, every step is kept for `reverse`.
  void take(const Layout& layout, EdgesApart<V> edges, const V* movable, const V* excess,
            const Relaxation& how, bool taped) {
    layout_ = &layout;
    size_ = static_cast<int>(layout.vectors(kWithin1));
    steps_ = static_cast<int>(how.steps.size());
    taped_ = taped;
    pitch_ = pitch_for<V>(size_ + 2);
    // What an earlier tile left is finite, and is only ever multiplied by a cut edge.
    const size_t needed = arrays(steps_, taped) * pitch_ + overhang();
    if (const size_t fresh = values_.grow(needed)) values_.assign_zeros(fresh);
    carries_.assign_zeros(2 * layout.all().bottom);
    link();
    pack(edges, movable, excess);
    take_first_step(how);
    if (!taped && is_dense()) return take_in_bands(how);
    for (int step = 1; step < steps_; ++step) {
      by_strips([&](const Part& part) { find_potential(how, step, part); },
                [&](const Part& part) { move(how, step, part); });
    }
  }

  // By the numbers of the vectors within one of the damage.
  const V* change() const { return change(steps_); }

  // The arrays of an adjoint. Their values may be anything, so they share no memory with the steps.
  struct Adjoint {
    Buffer<V> values, carries;
  };

  // From the gradient of the change, adds to those of the operands of `take`.
  void reverse(const V* by_change, const V* movable, const Relaxation& how, Adjoint& adjoint,
               EdgesApart<V> by_edges, V* by_excess) const {
    adjoint.values.assign_zeros(kAdjointFields * pitch_ + overhang());
    adjoint.carries.assign_zeros(2 * layout_->all().bottom);
    const Reverse back{adjoint.values.data(), pitch_, adjoint.carries.data()};
    const T gain = how.steps.back().gain;
    const V *scale = field(kScale), *last = change();
    V *pull = back.pull(steps_ - 1), *total = back[kByExcess], *by_bound = back[kByBound];
    for_each_packed([=](const Spot& at, int i) CH_LAMBDA {
      const V scaled = scale[i] > 0 ? scale[i] * by_change[at.own] : V{};
      total[i] = pull[i] = -gain * scaled;
      by_bound[i] = -scaled * last[i];
    });
    for (int step = steps_ - 1; step > 0; --step) {
      by_strips([&](const Part& part) { undo_move(back, step, part); },
                [&](const Part& part) { undo_potential(back, how, step, part); });
    }
    reverse_scale(back);
    const EdgesTogether<V> by = back.by_edges();
    for_each_packed([=](const Spot& at, int i) CH_LAMBDA {
      for_each_edge(movable, at, [&](int edge, auto touches) CH_LAMBDA {
        by_edges(at, edge) = touches ? by(listed(i), edge) : V{};
      });
      by_excess[at.own] = total[i];
    });
  }

 private:
  static constexpr int kNearBytes = 4096;  // of each array, that stay in the nearest cache

  enum Field { kWeights, kScale = kEdges, kSource, kFields };
  enum AdjointField {
    kByExcess = kEdges,
    kByBound,
    kByPotential,
    kPulls,
    kAdjointFields = kPulls + 2
  };

  // Like a Spot, in the list. In bytes, one register can index all arrays.
  struct Listed {
    std::ptrdiff_t own, to_right, to_row;

    CH_INLINE Listed below(int rows = 1) const { return {own + rows * kBytes, to_right, to_row}; }
    // For a loop, in which the compiler would otherwise keep a pointer for each array.
    CH_INLINE Listed after(int rows) const { return {opaque(below(rows).own), to_right, to_row}; }
    template <int kEach = 1, class W>
    CH_INLINE W& in(W* values) const {
      return *moved(values, kEach * own);
    }
    template <class W>
    CH_INLINE W& right_in(W* values) const {
      return in(moved(values, to_right));
    }
    CH_INLINE V& row_in(V* values) const { return in(moved(values, to_row)); }

    template <class W>
    static CH_INLINE W* moved(W* values, std::ptrdiff_t bytes) {
      return (W*)((const char*)values + bytes);
    }
  };

  // Rows of a run whose right neighbours lie one after another too.
  struct Piece {
    int first, rows, to_right, y;

    CH_INLINE Listed start() const {
      return {first * kBytes, to_right * kBytes, (y - first) * kBytes};
    }
  };

  // Some strips' pieces, as far as they lie in these rows.
  struct Part {
    const Piece *begin, *end;
    int top, bottom;

    template <class Visit>
    CH_INLINE void for_each(Visit visit) const {
      for (const Piece* piece = begin; piece < end; ++piece) {
        const int skipped = max(0, top - piece->y),
                  rows = min(piece->rows, bottom - piece->y) - skipped;
        if (rows > 0) visit(piece->start().below(skipped), rows);
      }
    }
  };

  // A step's pull is the gradient of L(L + kappa) e in it.
  struct Reverse {
    V* values;
    size_t pitch;
    V* carries;

    V* operator[](int field) const { return values + field * pitch + 1; }
    V* pull(int step) const { return (*this)[kPulls + step % 2]; }
    EdgesTogether<V> by_edges() const { return {values + kEdges}; }
  };

  // A piece may go on below its right neighbours, and then reads what follows them.
  size_t overhang() const { return layout_->all().bottom; }
  V* field(int k) const { return values_.data() + k * pitch_ + 1; }
  EdgesTogether<V> weights() const { return {values_.data() + kEdges}; }
  V* change(int step) const { return field(kFields + (taped_ ? steps_ + step : 1 + step % 2)); }
  V* potential(int step) const { return field(kFields + (taped_ ? step : 0)); }
  V* inner_bounds() const { return potential(0); }
  V* carry(int which) const { return carries_.data() + which * layout_->all().bottom; }
  static Listed listed(int i) { return {i * kBytes, 0, 0}; }
  Part strips(int first, int end, int top = 0, int bottom = INT_MAX) const {
    const auto start = [&](int strip) {
      return pieces_.data() + starts_[max(0, min(strip, layout_->strips()))];
    };
    return {start(first), start(end), top, bottom};
  }
  Part whole() const { return strips(0, INT_MAX); }

  // The share of the last step's move that this one repeats.
  static double inertia(const Relaxation& how, size_t step) {
    if (step >= how.steps.size()) return 0;
    return how.steps[step].momentum * how.steps[step].gain / how.steps[step - 1].gain;
  }

  template <class Visit>
  CH_INLINE void for_each_packed(Visit visit) const {
    layout_->for_each_run(kWithin1, [&](const Run run) CH_LAMBDA {
      for (int k = 0; k < run.rows; ++k) visit(run.first.below(k), run.number + k);
    });
  }

  // Calls visit(edge, whether it touches a movable cell).
  template <class Visit>
  static CH_INLINE void for_each_edge(const V* movable, const Spot& at, Visit visit) {
    Corners<V> corners(movable, at);
    corners.move_to(at);
#pragma GCC unroll 4
    for (int edge = 0; edge < kEdges; ++edge) {
      visit(edge, corners.ends()[edge].first + corners.ends()[edge].second > 0);
    }
  }

  // A vector without a right neighbour has no edge to it, so any entry will do.
  CH_OUTLINE void link() {
    pieces_.clear();
    starts_.assign(1, 0);
    for (int strip = 0; strip < layout_->strips(); ++strip) {
      const Run *next = layout_->first_run(kWithin1, strip + 1), *other = next;
      const Run* last = layout_->first_run(kWithin1, min(strip + 2, layout_->strips()));
      for (const Run* run = layout_->first_run(kWithin1, strip); run < next; ++run) {
        const int end = run->first.y + run->rows, offset = run->number - run->first.y;
        for (int y = run->first.y; y < end; y += pieces_.back().rows) {
          while (other < last && other->first.y + other->rows <= y) ++other;
          const bool touches = other < last && other->first.y < end;
          const bool is_last = !touches || other + 1 == last || other[1].first.y >= end;
          const int stop = is_last ? end : other->first.y + other->rows;
          pieces_.push_back(
              {offset + y, stop - y, touches ? other->number - other->first.y - offset : 0, y});
        }
      }
      starts_.push_back(static_cast<int>(pieces_.size()));
    }
  }

  CH_OUTLINE void pack(EdgesApart<V> edges, const V* movable, const V* excess) const {
    const EdgesTogether<V> packed = weights();
    V *moves = field(kScale), *source = field(kSource);
    for (int edge = 0; edge < kEdges; ++edge) packed(listed(-1), edge) = V{};
    for_each_packed([=](const Spot& at, int i) CH_LAMBDA {
      for_each_edge(movable, at, [&](int edge, auto touches) CH_LAMBDA {
        packed(listed(i), edge) = touches ? edges(at, edge) : V{};
        CH_ASSERT(Lanes<V>::all_at_most(magnitude(packed(listed(i), edge)), splat<V>(1e9)));
      });
      moves[i] = movable[at.own];
      source[i] = movable[at.own] > 0 ? excess[at.own] : V{};
    });
  }

  // Gershgorin's bound on each row gives the scale. From zero, the step needs no product.
  CH_OUTLINE void take_first_step(const Relaxation& how) const {
    const T tension = how.tension, gain = how.steps[0].gain;
    V *scale = field(kScale), *source = field(kSource), *inner = inner_bounds();
    V *before = change(0), *after = change(1);
    magnitudes(scale, carry(0), [=](const Listed& at, V sum, const auto& movable) CH_LAMBDA {
      at.in(inner) = sum + tension * movable.upper_left;
    });
    magnitudes(inner, carry(1), [=](const Listed& at, V bound, const auto&) CH_LAMBDA {
      at.in(scale) = at.in(scale) * bound > 0 ? reciprocal(bound) : V{};
      at.in(before) = V{};
      at.in(source) *= at.in(scale);
      at.in(after) = -gain * at.in(source);
    });
  }

  CH_OUTLINE void find_potential(const Relaxation& how, int step, const Part& part) const {
    const T tension = how.tension;
    V* out = potential(step);
    product(change(step), carry(0), part, [=](const Listed& at, V sum, const auto& e) CH_LAMBDA {
      at.in(out) = sum + tension * e.upper_left;
    });
  }

  CH_OUTLINE void move(const Relaxation& how, int step, const Part& part) const {
    const T kept = inertia(how, step), gain = how.steps[step].gain;
    const V *scale = field(kScale), *source = field(kSource);
    const V *before = change(step - 1), *now = change(step);
    V* after = change(step + 1);
    product(potential(step), carry(1), part, [=](const Listed& at, V sum, const auto&) CH_LAMBDA {
      const V own = held(at.in(now));
      const V coasting = multiply_add(kept - V{}, own - at.in(before), own);
      at.in(after) =
          multiply_add(-gain - V{}, multiply_add(at.in(scale), sum, at.in(source)), coasting);
    });
  }

  template <class Use>
  CH_INLINE void product(const V* x, V* carry, const Part& part, Use use) const {
    part.for_each([=, w = weights()](Listed at, int rows)
                      CH_LAMBDA { product_down_run(w, x, carry, at, rows, use); });
  }

  template <class Use>
  CH_INLINE void magnitudes(const V* x, V* carry, Use use) const {
    Magnitudes<V> sums;
    whole().for_each([&, w = weights()](Listed at, int rows)
                         CH_LAMBDA { sums.down_run(w, x, carry, at, rows, use); });
  }

  // The second sweep follows a strip behind the first, while their weights are near.
  template <class First, class Second>
  CH_INLINE void by_strips(First first, Second second) const {
    const int each = max<int>(1, kNearBytes * layout_->strips() / ((size_ + 1) * kBytes));
    for (int strip = 0; strip <= layout_->strips(); strip += each) {
      first(strips(strip, strip + each));
      second(strips(strip - 1, strip + each - 1));
    }
  }

  bool is_dense() const {
    return size_ * sizeof(V) > 1 << 16 && size_t(size_) > 64 * layout_->runs(kWithin1);
  }

  // A step reaches two cells, so the halo shrinks as the steps go. The tile goes band by band, to
  // stay in cache, and each band through all the steps, two rows further up at each.
  void take_in_bands(const Relaxation& how) const {
    constexpr int kBand = 32;
    const Rect all = layout_->all();
    for (int top = -1; top < all.bottom + 2 * steps_; top += kBand) {
      for (int step = 1; step < steps_; ++step) {
        const auto wanted = [&](int reach) {
          Rect cells = layout_->core().grown(2 * (steps_ - 1 - step) + reach).within(all);
          cells.left -= reach;  // a vector gets part of its sum from its left neighbour
          const int first = top - 2 * step + reach;
          return cells.within({first, first + kBand, 0, all.right});
        };
        Rect inner = wanted(0), outer = wanted(1);
        inner.left = max(0, inner.left - 1);
        for (int y = outer.top; y < outer.bottom; ++y) carry(0)[y] = V{};
        for (int y = inner.top; y < inner.bottom; ++y) carry(1)[y] = V{};
        for (int strip = outer.left / kLanes; (strip - 1) * kLanes < outer.right; ++strip) {
          find_potential(
              how, step,
              strips(strip, strip + (strip * kLanes < outer.right), outer.top, outer.bottom));
          if (strip * kLanes <= inner.left || (strip - 1) * kLanes >= inner.right) continue;
          move(how, step, strips(strip - 1, strip, inner.top, inner.bottom));
        }
      }
    }
  }

  CH_OUTLINE void undo_move(const Reverse& back, int step, const Part& part) const {
    V* out = back[kByPotential];
    undo_product(back, back.pull(step), potential(step), back.carries, part,
                 [=](const Listed& at, V sum, V, V) CH_LAMBDA { at.in(out) = sum; });
  }

  CH_OUTLINE void undo_potential(const Reverse& back, const Relaxation& how, int step,
                                 const Part& part) const {
    const double own_gain = how.steps[step - 1].gain;
    const double later_gain = how.steps[min(step + 1, steps_ - 1)].gain;
    const T tension = how.tension, gain = own_gain;
    const T of_now = (1 + inertia(how, step)) * own_gain / how.steps[step].gain;
    const T of_later = inertia(how, step + 1) * own_gain / later_gain;
    const V *scale = field(kScale), *now = back.pull(step);
    V *earlier = back.pull(step - 1), *total = back[kByExcess], *by_bound = back[kByBound];
    undo_product(back, back[kByPotential], change(step), back.carries + layout_->all().bottom, part,
                 [=](const Listed& at, V sum, V by_potential, V old) CH_LAMBDA {
                   const V scaled = at.in(scale) * (sum + tension * by_potential);
                   // Until now `earlier` held the pull of the step after this one.
                   const V pull = of_now * at.in(now) - of_later * at.in(earlier) - gain * scaled;
                   at.in(earlier) = pull;
                   at.in(total) += pull;
                   at.in(by_bound) -= scaled * old;
                 });
  }

  // Calls use(spot, L by, by, factor), and adds to the gradients of the weights.
  template <class Use>
  CH_INLINE void undo_product(const Reverse& back, const V* by, const V* factor, V* carry,
                              const Part& part, Use use) const {
    part.for_each([=, w = weights(), by_edges = back.by_edges()](Listed first, int rows) CH_LAMBDA {
      Corners<V> old(factor, first);
      product_down_run(w, by, carry, first, rows,
                       [&](const Listed& at, V sum, const Corners<V>& own) CH_LAMBDA {
                         old.move_to(at);
                         add_drops(by_edges, at, own, old);
                         use(at, sum, own.upper_left, old.upper_left);
                       });
    });
  }

  CH_OUTLINE void reverse_scale(const Reverse& back) const {
    const EdgesTogether<V> by_edges = back.by_edges(), w = weights();
    V *by_inner = back[kByPotential], *movable = back.pull(0);
    const V *scale = field(kScale), *by_bound = back[kByBound];
    magnitudes(by_bound, back.carries, [=](const Listed& at, V sum, const auto&) CH_LAMBDA {
      at.in(by_inner) = sum;
      at.in(movable) = at.in(scale) > 0 ? splat<V>(1) : V{};
    });
    using Pair = std::pair<const V*, const V*>;
    for (const auto& [by, values] : {Pair{by_bound, inner_bounds()}, Pair{by_inner, movable}}) {
      whole().for_each([=, by = by, values = values](Listed at, int rows) CH_LAMBDA {
        Corners<V> a(by, at), b(values, at);
        for (; rows > 0; --rows, at = at.below()) {
          a.move_to(at);
          b.move_to(at);
#pragma GCC unroll 4
          for (int edge = 0; edge < kEdges; ++edge) {
            const auto [p, q] = a.ends()[edge];
            const auto [x, y] = b.ends()[edge];
            by_edges(at, edge) += w(at, edge) < 0 ? (p - q) * (x - y) : (p + q) * (x + y);
          }
        }
      });
    }
  }

  const Layout* layout_ = nullptr;
  int size_ = 0, steps_ = 0;
  bool taped_ = false;
  size_t pitch_ = 0;
  Buffer<V> values_, carries_;
  std::vector<Piece> pieces_;
  std::vector<int> starts_;  // of each strip's pieces
};

}  // namespace ch
