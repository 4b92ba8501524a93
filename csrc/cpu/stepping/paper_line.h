// The paper's own line, which most of the time goes into: the double well and constant mobility,
// with a fidelity and two sides. It is newton_update of line.h in a fifth fewer operations.
//
// The equation is divided by tau * along. That makes the outer bands 1, and both inner bands the
// same function of the cell that they point to: -(3u^2 + self) / along - 2.
#pragma once

#include "../../stepping/line.h"
#include "../simd.h"

namespace ch::stepping {

template <class V>
struct Step {
  V size, peak;  // the largest change, and the largest value before it but at least 1
};

// Back substitution. Calls take(i, x) with each cell's share of the step, and returns the largest.
template <class V, class Take>
CH_INLINE V substitute_back(int length, Scratch<V> work, Take take) {
  V x1{}, x2{}, size{};
#pragma GCC unroll 2
  for (int i = length - 1; i >= 0; --i) {
    const V x = work.reduced(i) - work.inverse_pivot(i) * x2 - work.upper1(i) * x1;
    take(i, x);
    size = Lanes<V>::max_magnitude(size, x);
    x2 = x1;
    x1 = x;
  }
  return size + (x1 - x1);  // a NaN reaches the first cell, but may not survive a maximum
}

// One Newton update of line.change. Stores are the bottleneck, so it keeps what correct_update
// needs only on request.
template <bool kEstimates, bool kKeeps, class V>
CH_INLINE Step<V> paper_update(const Line<V>& line, const Coefficients<V>& c, Scratch<V> work) {
  struct Point {
    V v, u, sum;
  };
  struct Cell {
    V u, xi, band;
  };
  const int n = line.length;
  const std::ptrdiff_t stride = line.stride;
  V *const phi = line.phi, *const change = line.change;
  const V *const fidelity = line.fidelity, *const target = line.target;
  const V *const side0 = line.side[0], *const side1 = line.side[1];
  const V bulk = c.inverse_along, inertia = c.inertia, rate = c.dt * inertia;
  const V across = c.surface * bulk, self = across * line.total_weight + 2;
  const V coupling0 = 2 * across * line.weight[0], coupling1 = 2 * across * line.weight[1];
  const V curvature = -3 * bulk, flat_band = -self - 2, flat_diagonal = inertia - 2;

  V peak = splat<V>(1);
  const auto point = [=](int i) CH_LAMBDA {
    const V v = phi[i * stride], u = v + change[i * stride];
    return Point{v, u, u + v};
  };
  const auto cell = [&](int i, const Point& p, V neighbour_sums) CH_LAMBDA {
    const V square = p.u * p.u;
    peak = Lanes<V>::max_magnitude(peak, p.u);
    const V surface = self * p.sum - neighbour_sums - coupling0 * side0[i * stride] -
                      coupling1 * side1[i * stride];
    return Cell{p.u, (square * p.u - p.v) * bulk + surface, curvature * square + flat_band};
  };
  // Crout's elimination, as in line.h. The second upper band of U is the inverse pivot.
  V upper{}, earlier_upper{}, inverse{}, earlier_inverse{}, y1{}, y2{};
  const auto eliminate = [&](int i, V u, V lower, V diagonal, V raw_upper, V flow) CH_LAMBDA {
    const V forcing = rate * fidelity[i * stride];
    const V residual = inertia * change[i * stride] + (forcing * (u - target[i * stride]) + flow);
    lower -= earlier_upper;
    if constexpr (kKeeps) work.lower1(i) = lower;
    const V pivot = (diagonal + forcing - earlier_inverse) - lower * upper;
    raw_upper -= lower * inverse;
    earlier_upper = upper;
    earlier_inverse = inverse;
    work.inverse_pivot(i) = inverse = kEstimates ? Lanes<V>::estimated_inverse(pivot) : 1 / pivot;
    work.upper1(i) = upper = raw_upper * inverse;
    const V y = (residual - y2 - lower * y1) * inverse;
    y2 = y1;
    work.reduced(i) = y1 = y;
  };

  // Beyond a wall, a cell is its own neighbour.
  const Point first = point(0), second = point(1);
  Point next = point(2);
  Cell before = cell(0, first, first.sum + second.sum),
       here = cell(1, second, first.sum + next.sum);
  V sum_here = second.sum, rise = here.xi - before.xi, band_before = before.band + 1;
  eliminate(0, before.u, V{}, inertia - band_before - 1, here.band + 1, -rise);
  const auto advance = [&](int i, const Cell& ahead) CH_LAMBDA {
    const V next_rise = ahead.xi - here.xi;
    eliminate(i, here.u, band_before, flat_diagonal - 2 * here.band, ahead.band, rise - next_rise);
    rise = next_rise;
    band_before = here.band;
    here = ahead;
  };
#pragma GCC unroll 2
  for (int i = 1; i < n - 2; ++i) {
    const Point after = point(i + 2);
    advance(i, cell(i + 1, next, sum_here + after.sum));
    sum_here = next.sum;
    next = after;
  }
  Cell last = cell(n - 1, next, sum_here + next.sum);
  last.band += 1;
  advance(n - 2, last);
  eliminate(n - 1, last.u, band_before + 1, inertia - last.band - 1, V{}, rise);

  const V size = substitute_back(n, work, [=](int i, V x) CH_LAMBDA {
    if constexpr (kKeeps) work.step(i) = x;
    change[i * stride] -= x;
  });
  return {size, peak};
}

// A second update with the first one's factors, for under half the work. The residual that a step
// x leaves is -D(3u x^2 + 2x^3) / along, where u is the value after it.
template <class V>
CH_INLINE V correct_update(const Line<V>& line, const Coefficients<V>& c, Scratch<V> work) {
  const int n = line.length;
  const std::ptrdiff_t stride = line.stride;
  V *const phi = line.phi, *const change = line.change;
  const V three = 3 * c.inverse_along, two = 2 * c.inverse_along;
  const auto left_over = [=](int i) CH_LAMBDA {
    const V x = work.step(i);
    return x * x * (three * (phi[i * stride] + change[i * stride]) + two * x);
  };
  V here = left_over(0), rise{}, y1{}, y2{};
  for (int i = 0; i < n; ++i) {
    const V ahead = i + 1 < n ? left_over(i + 1) : here, next_rise = ahead - here;
    const V y = (rise - next_rise - y2 - work.lower1(i) * y1) * work.inverse_pivot(i);
    y2 = y1;
    work.reduced(i) = y1 = y;
    rise = next_rise;
    here = ahead;
  }
  return substitute_back(n, work, [=](int i, V x) CH_LAMBDA { change[i * stride] -= x; });
}

// As solve_line, which takes over if this does not converge. Early in a stage, most lines need a
// second update.
template <class M, bool kEarly, class V>
Outcome<V> solve_paper_line(const Line<V>& line, const Coefficients<V>& c, Scratch<V> work) {
  if (line.length < 3 || line.sides > 2 || c.max_iterations < M::kTries) {
    return solve_line<M>(line, c, work);
  }
  const bool estimates = Lanes<V>::kEstimateError > 0 && c.may_estimate;
  const V roundoff = estimates ? c.rough_roundoff : c.roundoff;
  V iterations = splat<V>(1);
  for (int done = 0; done < M::kTries; ++done) {
    const auto [size, peak] = estimates ? paper_update<true, kEarly>(line, c, work)
                                        : paper_update<false, kEarly>(line, c, work);
    V error = error_after_full_step(size, peak, roundoff, c.gain);
    iterations = error <= c.tolerance ? iterations : iterations + 1;
    if (kEarly && !Lanes<V>::all_at_most(error, c.tolerance)) {
      // The Jacobian has moved by 6u x since it was factored. The next step is well below its
      // bound.
      const V drift = c.gain * 6 * (peak + size) * size + roundoff, kept = size * roundoff;
      if (!Lanes<V>::all_at_most(kept + drift * error / 4, c.tolerance)) continue;
      const V second = correct_update(line, c, work);
      error = (kept + second * (drift + c.gain * 3 * (peak + second) * second)) / peak;
    }
    if (!Lanes<V>::all_at_most(error, c.tolerance)) continue;
    apply_change<M>(line);
    return {iterations, error};
  }
  for (int i = 0; i < line.length; ++i) line.change[i * line.stride] = V{};
  return solve_line<M>(line, c, work);
}

}  // namespace ch::stepping
