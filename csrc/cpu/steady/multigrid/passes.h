// The multigrid's cycles, on levels of any kind; torch_ch/_steady/passes.py states them.
#pragma once

#include "../../chebyshev.h"
#include "../../status.h"
#include "../api.h"
#include "../plan/coarsening.h"

namespace ch::steady {

// The settings of one relaxation of one level.
struct Relaxation {
  const std::vector<ChebyshevStep>& steps;
  double kappa, eta;
  int blurs;
  const ChSteering& steering;
};

// A field on each level. In a backward pass the fields hold gradients.
class Hierarchy {
 public:
  virtual ~Hierarchy() = default;
  virtual int last() const = 0;
  virtual bool moves(int depth) const = 0;
  // Multiplies each cell by its known share, or divides it by that.
  virtual void weigh_finest() = 0;
  virtual void divide_by_known(int depth) = 0;
  // These four go between this level and the next coarser one.
  virtual void restrict(int depth, Pass pass) = 0;
  virtual void restrict_adjoint(int depth, Pass pass) = 0;
  virtual void prolong(int depth, Pass pass) = 0;
  virtual void prolong_adjoint(int depth, Pass pass) = 0;
  // The field becomes its change since `remember`. Both multiply what they keep by the factor.
  virtual void remember(int depth, double factor) = 0;
  virtual void keep_change(int depth, double factor) = 0;
  // In a backward pass, the adjoints must undo all the relaxations, the last first.
  virtual void relax(int depth, const Relaxation& how) = 0;
  virtual void relax_adjoint(int depth, const Relaxation& how) = 0;
};

// Cells start as the mean of their known pixels, and unknown ones from the level below.
// relax(depth) improves a level.
template <class Relax>
void first_pass(Hierarchy& levels, Relax relax) {
  const int last = levels.last();
  levels.weigh_finest();
  for (int depth = 0; depth < last; ++depth) levels.restrict(depth, kFirst);
  levels.divide_by_known(last);
  for (int depth = last - 1; depth >= 0; --depth) {
    levels.divide_by_known(depth);
    levels.prolong(depth, kFirst);
    relax(depth);
  }
}

class Passes {
 public:
  Passes(const ChImages& images, const ChFill& fill)
      : images_(images), constants_(*fill.steered), passes_(fill.passes), guessed_(fill.guess) {
    for (const ChPerPass& per_pass : {constants_.finest, constants_.coarser}) {
      for (const ChRelaxation& own : {per_pass.first, per_pass.later}) {
        prepared_.push_back({own, chebyshev(own.steps, own.lowest)});
      }
    }
  }

  // With a guess, the finest level holds it in its damage.
  void solve(Hierarchy& levels) const {
    const auto relax = [&](int depth) { levels.relax(depth, how(kFirst, depth)); };
    guessed_ ? relax(0) : first_pass(levels, relax);
    for (int pass = 1; pass < passes_ && !cancelled(images_); ++pass) later_pass(levels, 0);
  }

  // The finest level holds the gradient of the result, and gets that of the start.
  void solve_adjoint(Hierarchy& levels) const {
    for (int pass = 1; pass < passes_ && !cancelled(images_); ++pass) later_pass_adjoint(levels, 0);
    if (guessed_) return levels.relax_adjoint(0, how(kFirst, 0));
    const int last = levels.last();
    for (int depth = 0; depth < last; ++depth) {
      levels.relax_adjoint(depth, how(kFirst, depth));
      levels.prolong_adjoint(depth, kFirst);
      levels.divide_by_known(depth);
    }
    levels.divide_by_known(last);
    for (int depth = last - 1; depth >= 0; --depth) levels.restrict_adjoint(depth, kFirst);
    levels.weigh_finest();
  }

 private:
  struct Prepared {
    ChRelaxation constants;
    std::vector<ChebyshevStep> steps;
  };

  Relaxation how(Pass pass, int depth) const {
    const auto& [own, steps] = prepared_[2 * (depth > 0) + pass];
    double kappa = own.kappa;
    for (int k = 0; k < min(depth, constants_.growing_levels); ++k) {
      kappa *= constants_.kappa_growth;
    }
    return {steps, kappa, own.eta, own.blurs, constants_.steering};
  }

  static bool is_corrected(const Hierarchy& levels, int depth) {
    return depth + 1 < levels.last() && levels.moves(depth + 1);
  }

  void later_pass(Hierarchy& levels, int depth) const {
    if (is_corrected(levels, depth)) {
      levels.restrict(depth, kLater);
      levels.remember(depth + 1, 1);
      for (int k = 0; k < rounds(depth + 1); ++k) later_pass(levels, depth + 1);
      levels.keep_change(depth + 1, constants_.overshoot);
      levels.prolong(depth, kLater);
    }
    levels.relax(depth, how(kLater, depth));
  }

  void later_pass_adjoint(Hierarchy& levels, int depth) const {
    levels.relax_adjoint(depth, how(kLater, depth));
    if (!is_corrected(levels, depth)) return;
    levels.prolong_adjoint(depth, kLater);
    levels.remember(depth + 1, constants_.overshoot);
    for (int k = 0; k < rounds(depth + 1); ++k) later_pass_adjoint(levels, depth + 1);
    levels.keep_change(depth + 1, 1);
    levels.restrict_adjoint(depth, kLater);
  }

  int rounds(int depth) const { return depth == constants_.twice_from ? 2 : 1; }

  const ChImages& images_;
  const ChSteered& constants_;
  const int passes_;
  const bool guessed_;
  std::vector<Prepared> prepared_;
};

}  // namespace ch::steady
