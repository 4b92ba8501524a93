// Runs the stages of a schedule over a layout of the lanes, forwards or in reverse.
#pragma once

#include <cstring>
#include <vector>

#include "../../stepping/line.h"
#include "../buffer.h"
#include "../status.h"
#include "paper_line.h"

namespace ch::stepping {

struct StepIndex {
  int stage;
  bool early;  // in its stage
};

// The model is chosen once a call, so the layouts are compiled once and not once per model.
template <class V>
struct LineSolver {
  // By StepIndex::early.
  Outcome<V> (*solve[2])(const Line<V>&, const Coefficients<V>&, Scratch<V>);
  StageGradient<V> (*reverse)(const Line<V>&, const Coefficients<V>&, const LineGradient<V>&,
                              Scratch<V>);

  static LineSolver of(const ChProblem& p) {
    LineSolver solver = with_model(p, [](auto model) {
      using M = decltype(model);
      const auto solve = [](const Line<V>& line, const Coefficients<V>& c, Scratch<V> work) {
        return solve_line<M>(line, c, work);
      };
      return LineSolver{
          {solve, solve},
          [](const Line<V>& line, const Coefficients<V>& c, const LineGradient<V>& grad,
             Scratch<V> work) { return reverse_line<M>(line, c, grad, work); }};
    });
    // With cells held still, the rounding stays that of the released "multiscale".
    if (!p.degenerate && !p.logarithmic && !p.movable) {
      using Paper = Model<DoubleWell, ConstantMobility>;
      solver.solve[false] = solve_paper_line<Paper, false, V>;
      solver.solve[true] = solve_paper_line<Paper, true, V>;
    }
    return solver;
  }
};

// Returns whether every line converged.
template <class V>
CH_INLINE bool keep_worst(Outcome<V>& worst, const Outcome<V>& outcome, V tolerance) {
  worst.iterations = max(worst.iterations, outcome.iterations);
  worst.error = max(worst.error, outcome.error);
  return Lanes<V>::all_at_most(outcome.error, tolerance);
}

// Memory that a checkpoint must hold.
struct Region {
  void* data;
  size_t bytes;
};

// Images in vector lanes, in one arrangement or another.
class Layout {
 public:
  virtual ~Layout() = default;
  virtual void load(int64_t first_image) = 0;
  virtual void store() = 0;
  // Returns whether every line converged. `tape` is null, or has room for `tape_bytes`.
  virtual bool step(StepIndex now, void* tape) = 0;
  // A layout that only runs forwards leaves these three alone.
  virtual void reverse_step(int /*stage*/, const void* /*tape*/) {}
  virtual size_t tape_bytes() const { return 0; }
  virtual std::vector<Region> state() const { return {}; }
};

class Schedule {
 public:
  Schedule(const ChProblem& p, Layout& layout) : p_(p), layout_(layout) {
    for (int stage = 0; stage < p.stages; ++stage) total_ += p.steps[stage];
  }

  // Returns whether every line converged.
  bool run(size_t tape_budget) {
    return p_.grad_result ? backward(tape_budget) : advance(0, total_, nullptr);
  }

 private:
  // Undoing a step needs the values that it overwrote. They are taped one segment at a time,
  // recomputed from checkpoints, bit for bit: so the segments' length changes no result.
  bool backward(size_t tape_budget) {
    if (total_ == 0) return true;
    const size_t per_step = std::max<size_t>(layout_.tape_bytes(), 1);
    const int64_t affordable = tape_budget / per_step;
    const int64_t balanced = static_cast<int64_t>(std::sqrt(2.0 * total_)) + 1;
    const int64_t segment = std::max<int64_t>(1, std::min(total_, std::max(affordable, balanced)));
    const int64_t checkpoints = (total_ - 1) / segment;
    const auto boundary = [&](int64_t k) {
      return std::max<int64_t>(0, total_ - (checkpoints + 1 - k) * segment);
    };
    const std::vector<Region> state = layout_.state();
    size_t state_bytes = 0;
    for (const Region& region : state) state_bytes += region.bytes;
    tape_.reserve(segment * per_step);
    saved_.reserve(checkpoints * state_bytes);
    const auto copy_state = [&](int64_t k, bool save) {
      char* slot = saved_.data() + k * state_bytes;
      for (const Region& region : state) {
        if (region.bytes == 0) continue;
        std::memcpy(save ? slot : region.data, save ? region.data : slot, region.bytes);
        slot += region.bytes;
      }
    };

    for (int64_t k = 0; k < checkpoints; ++k) {
      copy_state(k, true);
      if (!advance(boundary(k), boundary(k + 1), nullptr)) return false;
    }
    for (int64_t k = checkpoints; k >= 0; --k) {
      if (k < checkpoints) copy_state(k, false);
      if (!advance(boundary(k), boundary(k + 1), tape_.data())) return false;
      for (int64_t step = boundary(k + 1) - 1; step >= boundary(k); --step) {
        layout_.reverse_step(index_of(step).stage, tape_.data() + (step - boundary(k)) * per_step);
        if (cancelled(p_)) return false;
      }
    }
    return true;
  }

  StepIndex index_of(int64_t step) const {
    constexpr int kEarlySteps = 9;
    int stage = 0;
    while (step >= p_.steps[stage]) step -= p_.steps[stage++];
    return {stage, step < kEarlySteps};
  }

  bool advance(int64_t begin, int64_t end, char* tape) {
    for (int64_t step = begin; step < end; ++step) {
      if (!layout_.step(index_of(step), tape) || cancelled(p_)) return false;
      if (tape) tape += layout_.tape_bytes();
    }
    return true;
  }

  const ChProblem& p_;
  Layout& layout_;
  int64_t total_ = 0;
  Buffer<char> tape_, saved_;
};

}  // namespace ch::stepping
