// The arithmetic of one line, shared by the CPU and CUDA drivers. With u = v + change,
//
//   xi   = convex(u) - concave * v - (epsilon^2 / 2) (Du + Dv + 2S - ku - kv)
//   R(u) = u - v - dt div(M grad xi) - dt lambda (target - u) = 0.
//
// Rows of the pentadiagonal Jacobian are eliminated as they are formed, and never stored.
#pragma once

#include "model.h"
#include "scratch.h"

namespace ch::stepping {

// Cell i of every array is at i * stride.
template <class V>
struct Line {
  int length;
  std::ptrdiff_t stride;
  V* phi;
  V* change;  // Newton's first guess on entry, its solution on return
  const V* fidelity;
  const V* target;
  int sides;         // 2 or 4; a side beyond a wall has weight zero and any readable address
  const V* side[4];  // the frozen neighbouring lines
  V weight[4];       // 1 / dx^2 towards each side
  V total_weight;    // k
};

template <class V>
struct Row {
  V lower2, lower1, diagonal, upper1, upper2;
  V residual;
  V u;
  V surface_term;  // the part of xi that is proportional to epsilon^2
  V conductance;   // of the face below
};

// Calls visit(i, row) for i = 0, 1, ... Entries that point beyond a wall are finite but arbitrary.
template <class M, class V, class Visit>
CH_INLINE void for_each_row(const Line<V>& line, const Coefficients<V>& c, Visit visit) {
  struct Point {
    V v, change, u, sum;
  };
  struct Cell {
    V change, u, xi, slope, surface_term;
  };
  const int n = line.length;
  const std::ptrdiff_t stride = line.stride;
  const V along = c.along, tau = c.tau, dt = c.dt;
  const V alone = c.surface * line.total_weight, at_wall = alone + along, inside = at_wall + along;
  const V coupling0 = 2 * c.surface * line.weight[0], coupling1 = 2 * c.surface * line.weight[1];

  const auto point = [&](int i) CH_LAMBDA {
    const V v = line.phi[i * stride], change = line.change[i * stride];
    const V u = M::admit(v + change);
    return Point{v, M::kBounded ? u - v : change, u, u + v};
  };
  const auto cell = [&](int i, const Point& p, V neighbour_sums, V self) CH_LAMBDA {
    const std::ptrdiff_t at = i * stride;
    V term = self * p.sum - along * neighbour_sums - coupling0 * line.side[0][at] -
             coupling1 * line.side[1][at];
    if (line.sides > 2) {
      term -=
          2 * c.surface * (line.weight[2] * line.side[2][at] + line.weight[3] * line.side[3][at]);
    }
    const V bulk = M::convex(p.u, c) - M::concave(c) * p.v;
    return Cell{p.change, p.u, bulk + term, M::convex_slope(p.u, c) + self, term};
  };

  Face<V> below{};
  V slope_below{};
  const auto emit = [&](int i, const Cell& here, const Face<V>& above, V slope_above) CH_LAMBDA {
    const V rate = dt * line.fidelity[i * stride];
    const V both = below.conductance + above.conductance, coupling = both * along;
    Row<V> row;
    row.lower2 = below.conductance * along;
    row.lower1 = -below.conductance * slope_below - coupling;
    row.diagonal = both * here.slope + (rate + (1 + coupling));
    row.upper1 = -above.conductance * slope_above - coupling;
    row.upper2 = above.conductance * along;
    if constexpr (M::kDegenerate) {
      row.lower1 += below.by_lower;
      row.diagonal += below.by_upper - above.by_lower;
      row.upper1 -= above.by_upper;
    }
    row.residual =
        here.change + rate * (here.u - line.target[i * stride]) + (below.flux - above.flux);
    row.u = here.u;
    row.surface_term = here.surface_term;
    row.conductance = below.conductance;
    visit(i, row);
    below = above;
    slope_below = here.slope;
  };

  const Point first = point(0);
  Point next = n > 1 ? point(1) : Point{};
  Cell here = cell(0, first, next.sum, n > 1 ? at_wall : alone);
  V sum_here = first.sum;
  const auto advance = [&](int i, bool next_is_last) CH_LAMBDA {
    const Point after = next_is_last ? Point{} : point(i + 2);
    const Cell ahead = next_is_last ? cell(i + 1, next, sum_here, at_wall)
                                    : cell(i + 1, next, sum_here + after.sum, inside);
    emit(i, here, M::face(here.u, ahead.u, ahead.xi - here.xi, tau), ahead.slope);
    here = ahead;
    sum_here = next.sum;
    next = after;
  };
  if constexpr (M::kBounded) {
    for (int i = 0; i < n - 1; ++i) advance(i, i == n - 2);
  } else {
    // The cells at the walls are peeled, so that the loop has no wall tests and constant bands.
    // For the slower models that would only add to the time it takes to compile.
    if (n > 2) {
      advance(0, false);
      for (int i = 1; i < n - 2; ++i) advance(i, false);
    }
    if (n > 1) advance(n - 2, true);
  }
  emit(n - 1, here, Face<V>{}, V{});
}

// Crout's J = LU without pivoting, a row at a time. U has a unit diagonal.
template <class V>
struct Elimination {
  V lower1{}, inverse_pivot{};  // the latest row of L
  V upper1{}, upper2{};         // the latest row of U
  V raw_upper1{}, earlier_upper1{}, earlier_upper2{};

  CH_INLINE void push(const Row<V>& row) {
    lower1 = row.lower1 - row.lower2 * earlier_upper1;
    // Grouped so that one multiply-add is all that stands between successive divisions.
    const V pivot =
        (row.diagonal - row.lower2 * earlier_upper2) - (lower1 * raw_upper1) * inverse_pivot;
    raw_upper1 = row.upper1 - lower1 * upper2;
    inverse_pivot = 1 / pivot;
    earlier_upper1 = upper1;
    earlier_upper2 = upper2;
    upper1 = raw_upper1 * inverse_pivot;
    upper2 = row.upper2 * inverse_pivot;
  }
};

// With the double well, the residual after a full step x is exactly dt D(3u x^2 + x^3), so no
// further pass is needed.
template <class V>
CH_INLINE V error_after_full_step(V size, V peak, V roundoff, V gain) {
  return size * min(gain * (3 * peak + size) * size + roundoff, max(splat<V>(1), roundoff)) / peak;
}

// One Newton update of line.change. Returns an estimate of the error left, relative to
// max(1, |u|); NaN if the iteration broke down.
template <class M, class V, class Work>
CH_INLINE V newton_update(const Line<V>& line, const Coefficients<V>& c, Work work, bool damped) {
  Elimination<V> lu;
  V y1{}, y2{}, peak = splat<V>(1);
  for_each_row<M>(line, c, [&](int i, const Row<V>& row) CH_LAMBDA {
    lu.push(row);
    const V y = (row.residual - row.lower2 * y2 - lu.lower1 * y1) * lu.inverse_pivot;
    work.upper1(i) = lu.upper1;
    work.upper2(i) = lu.upper2;
    work.reduced(i) = y;
    y2 = y1;
    y1 = y;
    if constexpr (!M::kBounded) peak = Lanes<V>::max_magnitude(peak, row.u);
  });

  V x1{}, x2{}, size{};
  for (int i = line.length - 1; i >= 0; --i) {
    const V x = work.reduced(i) - work.upper2(i) * x2 - work.upper1(i) * x1;
    V& change = line.change[i * line.stride];
    V magnitude = x;
    if constexpr (M::kBounded) {
      const V v = line.phi[i * line.stride], u = M::admit(v + change);
      V moved = u - x;
      if (damped) moved = u - x / 2 - 8 * (moved - M::admit(moved));
      if constexpr (M::kSingular) {
        const V kept = splat<V>(0.01), room = 1 - max(u, -u), inward = u * x;
        moved = max(-1 + kept * (1 + u), min(1 - kept * (1 - u), moved));
        // The solution can be nearer to 1 than a float: a few rounding errors outwards are no
        // error.
        const V slack = splat<V>(1024 * kRoundoff<V>);
        magnitude = (room < slack) & (inward < 0) & (-inward < slack) ? min(room, -inward) : x;
        // Beside the singularity, steps inwards are tiny however far off the solution is.
        size = 2 * inward > room ? max(size, 2 * c.tolerance) : size;
      }
      change = M::admit(moved) - v;
    } else {
      change -= x;
    }
    size = Lanes<V>::max_magnitude(size, magnitude);
    x2 = x1;
    x1 = x;
  }
  size += x1 - x1;  // a NaN anywhere reaches the first cell, but may not survive the maximum
  if constexpr (M::kBounded) return size * max(splat<V>(1), c.roundoff);
  return error_after_full_step(size, peak, c.roundoff, c.gain);
}

template <class V>
struct Outcome {
  V iterations;
  V error;  // infinite where the line did not converge
};

template <class M, class V, class Work>
CH_OUTLINE Outcome<V> newton(const Line<V>& shared_line, const Coefficients<V>& shared_c, Work work,
                             int tries) {
  // Copies, which the compiler knows that stores to the arrays cannot touch.
  const Line<V> line = shared_line;
  const Coefficients<V> c = shared_c;
  V iterations = splat<V>(1);
  for (int done = 0;; ++done) {
    // Newton can cycle between upwind directions, or stall against a bound. Some half steps that
    // bounce off the bounds free it.
    const V error = newton_update<M>(line, c, work, M::kDegenerate && done >= 8 && done % 8 < 2);
    if (Lanes<V>::all_at_most(error, c.tolerance)) return {iterations, error};
    if (done + 1 >= tries) return {iterations, error <= c.tolerance ? error : splat<V>(INFINITY)};
    iterations = error <= c.tolerance ? iterations : iterations + 1;
  }
}

// The damping for lanes where plain Newton failed: follow the solution from dt = 0, where it is v,
// up to the full dt, in strides that adapt. The equation solved at the end is the same.
template <class M, class V, class Work>
CH_OUTLINE Outcome<V> continue_in_dt(const Line<V>& line, const Coefficients<V>& c, Work work,
                                     Outcome<V> outcome) {
  const V one = splat<V>(1);
  const auto move_anchor = [&](V error) CH_LAMBDA {
    for (int i = 0; i < line.length; ++i) {
      V& change = line.change[i * line.stride];
      change = work.anchor(i) = error <= c.tolerance ? change : work.anchor(i);
    }
  };
  for (int i = 0; i < line.length; ++i) work.anchor(i) = V{};
  move_anchor(outcome.error);
  V reached = outcome.error <= c.tolerance ? one : V{}, stride = splat<V>(0.125);
  for (int spent = 2 * M::kTries; spent <= c.max_iterations; spent += M::kTries) {
    const V share = min(one, reached + stride);
    Coefficients<V> partial = c;
    partial.dt *= share;
    partial.tau *= share;
    const Outcome<V> attempt = newton<M>(line, partial, work, M::kTries);
    const V error = reached < one ? attempt.error : splat<V>(INFINITY);
    move_anchor(error);
    outcome.iterations += reached < one ? attempt.iterations : V{};
    outcome.error = share < one ? outcome.error : min(error, outcome.error);
    stride = (share - reached) * (error <= c.tolerance ? splat<V>(3) : splat<V>(0.25));
    reached = error <= c.tolerance ? share : reached;
    if (Lanes<V>::all_at_most(one, reached)) break;
    if constexpr (M::kDegenerate) {
      // The path has folded back. Jump to the full dt, from a guess that is clear of the bounds.
      const V kept = (stride < reached / 64) & (reached < one) ? splat<V>(0.5) : one;
      stride = kept < one ? one : stride;
      for (int i = 0; i < line.length; ++i) {
        V& change = line.change[i * line.stride];
        change -= (1 - kept) * (line.phi[i * line.stride] + change);
      }
    }
  }
  return outcome;
}

template <class M, class V>
CH_INLINE void apply_change(const Line<V>& line) {
  V* phi = line.phi;
  const V* change = line.change;
  const std::ptrdiff_t stride = line.stride, end = line.length * stride;
  for (std::ptrdiff_t at = 0; at < end; at += stride) phi[at] = M::admit(phi[at] + change[at]);
}

// Advances line.phi by one implicit step.
template <class M, class V, class Work>
CH_INLINE Outcome<V> solve_line(const Line<V>& line, const Coefficients<V>& c, Work work) {
  Outcome<V> outcome =
      newton<M>(line, c, work, c.max_iterations < M::kTries ? c.max_iterations : M::kTries);
  if (!Lanes<V>::all_at_most(outcome.error, c.tolerance)) {
    outcome = continue_in_dt<M>(line, c, work, outcome);
  }
  apply_change<M>(line);
  return outcome;
}

// Laid out like the line. `target` and `fidelity` are accumulated unless null; `target` may be
// `phi`, for cells that are held at their own value.
template <class V>
struct LineGradient {
  V* phi;  // with respect to u on entry, to v on return
  V* target;
  V* fidelity;
};

// Gradients with respect to log(epsilon) and log(dt).
template <class V>
struct StageGradient {
  V log_epsilon, log_dt;
};

// The implicit function theorem at a converged line, whose phi is v and whose change is u - v:
// z = J^-T grad, and then each input's gradient is -z . dR/d(input).
template <class M, class V, class Work>
CH_INLINE StageGradient<V> reverse_line(const Line<V> line, const Coefficients<V> c,
                                        const LineGradient<V> grad, Work work) {
  const int n = line.length;
  Elimination<V> lu;
  V y1{}, y2{};
  for_each_row<M>(line, c, [&](int i, const Row<V>& row) CH_LAMBDA {
    const V y = grad.phi[i * line.stride] - lu.earlier_upper2 * y2 - lu.upper1 * y1;
    lu.push(row);
    work.lower1(i) = lu.lower1;
    work.inverse_pivot(i) = lu.inverse_pivot;
    work.reduced(i) = y;
    work.conductance(i) = row.conductance;
    work.surface_term(i) = row.surface_term;
    y2 = y1;
    y1 = y;
  });

  // Back substitution with L^T, and one cell behind it eta = div(M grad z), the gradient in xi.
  V z1{}, lower1{}, conductance{}, from_two_above{}, flux_above{};
  for (int i = n - 1; i >= 0; --i) {
    const V z = (work.reduced(i) - from_two_above - lower1 * z1) * work.inverse_pivot(i);
    const V flux = conductance * (z1 - z);
    if (i + 1 < n) work.eta(i + 1) = flux_above - flux;
    work.adjoint(i) = z;
    from_two_above = conductance * c.along * z1;
    lower1 = work.lower1(i);
    conductance = work.conductance(i);
    flux_above = flux;
    z1 = z;
  }
  work.eta(0) = flux_above;

  const V self = c.surface * line.total_weight - M::concave(c);
  StageGradient<V> stage{};
  V eta = flux_above, rise_below{};
  for (int i = 0; i < n; ++i) {
    const std::ptrdiff_t at = i * line.stride;
    const V z = work.adjoint(i), change = line.change[at];
    const V eta_above = i + 1 < n ? work.eta(i + 1) : eta, rise = eta_above - eta;
    grad.phi[at] = z + self * eta - c.along * (rise - rise_below);
    if (grad.target) grad.target[at] += z * (c.dt * line.fidelity[at]);
    if (grad.fidelity) grad.fidelity[at] += z * c.dt * (line.target[at] - line.phi[at] - change);
    work.side_gradient(i) = -2 * c.surface * eta;
    stage.log_epsilon += eta * work.surface_term(i);
    stage.log_dt += z * change;
    rise_below = rise;
    eta = eta_above;
  }
  stage.log_epsilon *= 2;
  return stage;
}

}  // namespace ch::stepping
