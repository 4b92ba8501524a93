// The channels of a picture on the levels of its plan.
#pragma once

#include "relaxer.h"

namespace ch::steady {

template <class T>
class Multigrid final : public Hierarchy {
 public:
  using B = Brick<T>;

  std::vector<T> scales;          // of each channel's slopes in the structure tensor
  std::vector<double> by_scales;  // the gradients of their logarithms
  double width = 0;               // of the widest channel's known range, in the solver's units

  Multigrid(const ChImages& images, const ChFill& fill, const MaskPlan<T>& plan, Team& team)
      : plan_(plan), team_(team), relaxer_(images, fill, team) {}

  // Makes room for as many channels as there are `scales`. It is one allocation, which the system
  // gives huge pages, and the allocator keeps for the next call.
  void open() {
    const int channels = scales.size();
    by_scales.assign(channels, 0);
    size_t bricks = 0;
    for (int depth = 0; depth <= last(); ++depth) {
      bricks += channels * (plan_[depth].stored.size() + plan_[depth].revisited.size());
    }
    memory_.grow(bricks + relaxer_.measure(plan_, channels));
    B* next = memory_.data();
    const auto field = [&](size_t size) -> Channels<T> {
      return {std::exchange(next, next + channels * size), size, channels};
    };
    fields_.clear();
    remembered_.clear();
    for (int depth = 0; depth <= last(); ++depth) {
      fields_.push_back(field(plan_[depth].stored.size()));
      remembered_.push_back(field(plan_[depth].revisited.size()));
      for (int c = 0; c < channels; ++c) fields_[depth][c][0] = B{};
    }
    relaxer_.lend(next);
  }

  Channels<T> finest() const { return fields_[0]; }

  int last() const override { return plan_.last(); }
  bool moves(int depth) const override { return plan_[depth].tiles.size() > 0; }

  void weigh_finest() override {
    if (plan_.walls())
      for_each_damaged(0, [](B& u, const B& known) CH_LAMBDA { u.set(u.get() * known); });
  }

  void divide_by_known(int depth) override {
    if (depth == 0 && !plan_.walls()) return;
    for_each_damaged(depth, [](B& u, const B& known) CH_LAMBDA {
      for (int k = 0; k < B::kVectors; ++k)
        u.vector(k) /= known.vector(k) > 0 ? known.vector(k) : 1;
    });
  }

  void restrict(int depth, Pass pass) override {
    transfer(depth).restrict(plan_[depth + 1].visited(pass), fields_[depth], fields_[depth + 1]);
  }
  void restrict_adjoint(int depth, Pass pass) override {
    transfer(depth).restrict_adjoint(plan_[depth + 1].visited(pass), fields_[depth + 1],
                                     fields_[depth]);
  }
  void prolong(int depth, Pass pass) override {
    transfer(depth).prolong(fields_[depth + 1], fields_[depth], pass);
  }
  void prolong_adjoint(int depth, Pass pass) override {
    transfer(depth).prolong_adjoint(fields_[depth], fields_[depth + 1], pass);
  }

  void remember(int depth, double factor) override {
    for_each_revisited(depth, [factor = static_cast<T>(factor)](B& u, B& before) CH_LAMBDA {
      u.set(factor * u.get());
      before.set(u.get());
    });
  }

  void keep_change(int depth, double factor) override {
    for_each_revisited(depth, [factor = static_cast<T>(factor)](B& u, B& before)
                                  CH_LAMBDA { u.set(factor * (u.get() - before.get())); });
  }

  void relax(int depth, const Relaxation& how) override {
    relaxer_.relax(plan_[depth], how, fields_[depth], scales.data());
  }
  void relax_adjoint(int depth, const Relaxation& how) override {
    relaxer_.relax_adjoint(plan_[depth], how, fields_[depth], scales.data(), width,
                           by_scales.data());
  }

 private:
  Transfer<T> transfer(int depth) const { return {plan_[depth], plan_[depth + 1], team_}; }

  // Calls visit(a channel's brick, its known shares). All other bricks are wholly known.
  template <class Visit>
  void for_each_damaged(int depth, Visit visit) {
    const Level& level = plan_[depth];
    for_each_listed(level.damaged, team_,
                    [&, u = fields_[depth], known = plan_.known(depth)](size_t k) CH_LAMBDA {
                      const uint32_t i = level.numbers[level.damaged[k]];
                      for (int c = 0; c < u.count; ++c) visit(u[c][i], known[k]);
                    });
  }

  // Calls visit(a channel's brick, the remembered one).
  template <class Visit>
  void for_each_revisited(int depth, Visit visit) {
    const Channels<T> u = fields_[depth], before = remembered_[depth];
    const Level& level = plan_[depth];
    for_each_listed(level.revisited, team_, [=, &level](size_t k) CH_LAMBDA {
      const uint32_t i = level.numbers[level.revisited[k]];
      for (int c = 0; c < u.count; ++c) visit(u[c][i], before[c][k]);
    });
  }

  const MaskPlan<T>& plan_;
  Team& team_;
  Relaxer<T> relaxer_;
  Buffer<B> memory_;
  std::vector<Channels<T>> fields_, remembered_;  // by level
};

}  // namespace ch::steady
