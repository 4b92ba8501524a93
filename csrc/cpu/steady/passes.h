// The passes of "steered"; torch_ch/_steady/passes.py states them.
#pragma once

#include "visit.h"

namespace ch {

template <class T>
class Passes {
 public:
  static constexpr int kWorkACell = 1;
  static constexpr bool kReadsBytes = true;  // see Stored

  Passes(ChImages& images, const ChFill& fill, Team& team)
      : images_(images),
        fill_(fill),
        first_(fill.constants + kFirst),
        later_(fill.constants + kLater),
        taped_(fill.grad_result),
        visits_(images, team) {}

  // If `guessed`, the finest level holds a guess in its damage.
  void solve(Levels<T>& levels, bool guessed) {
    const auto relax = [&](int depth) { visits_.relax(levels[depth], how(first_, depth), taped_); };
    guessed ? relax(0) : levels.first_pass(relax);
    for (int pass = 1; pass < fill_.passes && !cancelled(images_); ++pass) later_pass(levels, 0);
  }

  void reverse(Levels<T>& levels, bool guessed) {
    const auto undo = [&](int depth) { visits_.reverse(levels[depth], how(first_, depth)); };
    for (int pass = 1; pass < fill_.passes && !cancelled(images_); ++pass)
      reverse_later_pass(levels, 0);
    guessed ? undo(0) : levels.reverse_first_pass(undo);
  }

 private:
  // Where the preset's constants are.
  enum { kFirst = 0, kLater = 5, kTensionGrowth = 10, kGrowingLevels, kTwiceFrom, kOvershoot };

  struct Kind {
    explicit Kind(const double* constants)
        : steps(chebyshev(static_cast<int>(constants[0]), constants[1])),
          tension(constants[2]),
          eta(constants[3]),
          blurs(static_cast<int>(constants[4])) {}
    std::vector<ChebyshevStep> steps;
    double tension, eta;
    int blurs;
  };

  Relaxation how(const Kind& kind, int depth) const {
    double tension = kind.tension;
    for (int k = 0; k < depth && k < fill_.constants[kGrowingLevels]; ++k)
      tension *= fill_.constants[kTensionGrowth];
    return {kind.steps, tension, kind.eta, kind.blurs};
  }

  void later_pass(Levels<T>& levels, int depth) {
    Level<T>& level = levels[depth];
    if (depth + 1 < levels.last()) {
      T* below = levels[depth + 1].u;
      level.down.average(level.values(), below);
      keep_change(levels, depth + 1, [&] { later_pass(levels, depth + 1); });
      level.down.interpolate(below, level.movable, level.u, false);
    }
    visits_.relax(level, how(later_, depth), taped_);
  }

  void reverse_later_pass(Levels<T>& levels, int depth) {
    Level<T>& level = levels[depth];
    visits_.reverse(level, how(later_, depth));
    if (depth + 1 >= levels.last()) return;
    T *grad = level.u, *below = levels[depth + 1].u;
    level.down.interpolate_transposed(below, level.movable, grad, false);
    keep_change(levels, depth + 1, [&] { reverse_later_pass(levels, depth + 1); });
    level.down.average_transposed(below, Adder<T>{grad});
  }

  // Runs a pass from this level, on one level twice, and leaves only its change.
  template <class Pass>
  void keep_change(Levels<T>& levels, int depth, Pass pass) {
    Level<T>& level = levels[depth];
    // Only the reverse of the first pass still needs the known shares.
    if (taped_) level.spare.reserve(level.lattice.cells());
    T *u = level.u, *before = taped_ ? level.spare.data() : level.known;
    levels.for_each_stretch(
        depth, [=](size_t begin, size_t end) { std::copy(u + begin, u + end, before + begin); });
    for (int k = 0; k < (depth == fill_.constants[kTwiceFrom] ? 2 : 1); ++k) pass();
    const T overshoot = fill_.constants[kOvershoot];
    levels.for_each_stretch(depth, [=](size_t begin, size_t end) {
      for (size_t i = begin; i < end; ++i) u[i] = overshoot * (u[i] - before[i]);
    });
  }

  const ChImages& images_;
  const ChFill& fill_;
  const Kind first_, later_;
  const bool taped_;
  Visits<T> visits_;
};

}  // namespace ch
