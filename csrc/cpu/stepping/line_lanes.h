// The layout for one image or a large one: vector lanes are lines of one colour, and the team
// shares out the bundles of each colour.
#pragma once

#include <atomic>
#include <vector>

#include "schedule.h"
#include "transfer.h"

namespace ch::stepping {

template <class V>
class LineLanes final : public Layout {
 public:
  static constexpr int kImages = 1;

  LineLanes(const ChProblem& p, Team& team)
      : p_(p), grid_(p), solver_(LineSolver<V>::of(p)), team_(team), workspaces_(team.size()) {}

  void load(int64_t image) override {
    image_ = image;
    const uint8_t* movable = in_image<const uint8_t>(p_.movable);
    if (!p_.result) own_phi_.reserve(grid_.cells());
    phi_ = p_.result ? in_image<T>(p_.result) : own_phi_.data();
    if (p_.result != p_.start) std::copy_n(in_image<const T>(p_.start), grid_.cells(), phi_);
    plan(movable);
    change_.reserve(packed_);
    fidelity_.reserve(packed_);
    if (!movable) target_.reserve(packed_);
    for_each_sweep([&](const Bundle<V>& bundle, Workspace&) {
      for (int i = 0; i < bundle.length; ++i) {
        const size_t cell = bundle.packed + i;
        const Indices at = bundle.at(i);
        change_[cell] = V{};
        if (movable) {
          const Indices real = bundle.is_real(i);
          V fidelity{};
          for (int lane = 0; lane < L::kCount; ++lane) {
            fidelity[lane] = real[lane] && movable[at[lane]] ? 0 : static_cast<T>(kPinned);
          }
          fidelity_[cell] = fidelity;
        } else {
          fidelity_[cell] = L::gather(in_image<const T>(p_.fidelity), at);
          target_[cell] = L::gather(in_image<const T>(p_.target), at);
        }
      }
    });
    if (!p_.grad_result) return;
    std::copy_n(in_image<const T>(p_.grad_result), grid_.cells(), in_image<T>(p_.grad_start));
    grad_sides_.reserve(packed_);
    if (p_.grad_target) grad_target_.assign_zeros(packed_);
    if (p_.grad_fidelity) grad_fidelity_.assign_zeros(packed_);
  }

  void store() override {
    T* report = static_cast<T*>(p_.report) + image_ * kChReportSize;
    for (const Workspace& workspace : workspaces_) {
      for (int lane = 0; lane < L::kCount; ++lane) {
        report[kChIterations] = max(report[kChIterations], workspace.worst.iterations[lane]);
        report[kChResidual] = max(report[kChResidual], workspace.worst.error[lane]);
      }
    }
    add_packed(grad_target_, p_.grad_target);
    add_packed(grad_fidelity_, p_.grad_fidelity);
  }

  size_t tape_bytes() const override { return packed_ * sizeof(V); }

  std::vector<Region> state() const override {
    return {{phi_, grid_.cells() * sizeof(T)}, {change_.data(), packed_ * sizeof(V)}};
  }

  bool step(StepIndex now, void* memory) override {
    V* tape = static_cast<V*>(memory);
    std::atomic<bool> converged{true};
    for (const Sweep& sweep : sweeps_) {
      const Coefficients<V> c = coefficients_of(now.stage, sweep.axis);
      for_each_bundle(sweep, [&](const Bundle<V>& bundle, Workspace& workspace) {
        if (!converged) return;
        const Line<V> line = gather_line(sweep.axis, bundle, workspace);
        if (tape) std::copy_n(line.phi, line.length, tape + bundle.packed);
        if (!keep_worst(workspace.worst, solver_.solve[now.early](line, c, workspace.work()),
                        c.tolerance)) {
          converged = false;
        }
        write_cells(bundle, line.phi, phi_);
      });
    }
    return converged;
  }

  void reverse_step(int stage, const void* memory) override {
    const V* tape = static_cast<const V*>(memory);
    T* grad_phi = in_image<T>(p_.grad_start);
    StageGradient<V> total{};
    for (auto sweep = sweeps_.rbegin(); sweep != sweeps_.rend(); ++sweep) {
      const Coefficients<V> c = coefficients_of(stage, sweep->axis);
      stage_parts_.assign(sweep->bundles.size(), StageGradient<V>{});
      for_each_bundle(*sweep, [&](const Bundle<V>& bundle, Workspace& workspace) {
        const Line<V> line = gather_line(sweep->axis, bundle, workspace);
        rewind(line, tape + bundle.packed, 1);
        LineGradient<V> grad{workspace.grad.data(), nullptr, nullptr};
        if (p_.movable) grad.target = grad.phi;
        if (p_.grad_target) grad.target = &grad_target_[bundle.packed];
        if (p_.grad_fidelity) grad.fidelity = &grad_fidelity_[bundle.packed];
        read_own(bundle, grad_phi, grad.phi);
        for (int i = 0; i < line.length; ++i) grad.phi[i] *= ones_where<V>(bundle.is_real(i));
        stage_parts_[&bundle - sweep->bundles.data()] =
            solver_.reverse(line, c, grad, workspace.work());
        for (int i = 0; i < line.length; ++i) {
          grad_sides_[bundle.packed + i] = workspace.work().side_gradient(i);
        }
        write_cells(bundle, line.phi, phi_);
        write_cells(bundle, grad.phi, grad_phi);
      });
      if (cancelled(p_)) return;
      // Two lines share a neighbour, so each side has a round of its own.
      for (int j = 0; j < grid_.sides(); ++j) {
        const T weight = side_weight(sweep->axis, j);
        for_each_bundle(*sweep, [&](const Bundle<V>& bundle, Workspace& workspace) {
          add(bundle, bundle.side[j], weight, &grad_sides_[bundle.packed], grad_phi, workspace);
        });
      }
      for (const StageGradient<V>& part : stage_parts_) {
        total.log_epsilon += part.log_epsilon;
        total.log_dt += part.log_dt;
      }
    }
    for (int lane = 0; lane < L::kCount; ++lane) {
      at_stage<T>(p_.grad_epsilon, stage) +=
          total.log_epsilon[lane] / at_stage<const T>(p_.epsilon, stage);
      at_stage<T>(p_.grad_dt, stage) += total.log_dt[lane] / at_stage<const T>(p_.dt, stage);
    }
  }

 private:
  using L = Lanes<V>;
  using T = Real<V>;
  using Indices = typename L::Indices;

  // One colour of one axis, cut into tasks of enough cells to be worth handing to a thread.
  struct Sweep {
    int axis;
    std::vector<Bundle<V>> bundles;
    std::vector<size_t> task_ends;
  };

  // What one thread works on.
  struct Workspace {
    Buffer<V> phi, sides, grad, scratch;
    Outcome<V> worst;
    Scratch<V> work() const { return {scratch.data(), {}}; }
  };

  void plan(const uint8_t* movable) {
    constexpr int kCellsPerTask = 1024;
    size_t longest = 0;
    sweeps_.clear();
    packed_ = 0;
    for (int axis = 2; axis >= grid_.first_axis; --axis) {
      std::vector<Bundle<V>> by_colour[2];
      make_bundles<V>(grid_, axis, movable, team_, by_colour);
      for (std::vector<Bundle<V>>& bundles : by_colour) {
        Sweep sweep{axis, std::move(bundles), {}};
        size_t task_start = packed_;
        for (size_t k = 0; k < sweep.bundles.size(); ++k) {
          sweep.bundles[k].packed = packed_;
          packed_ += sweep.bundles[k].length;
          longest = std::max<size_t>(longest, sweep.bundles[k].length);
          if (packed_ - task_start >= kCellsPerTask || k + 1 == sweep.bundles.size()) {
            sweep.task_ends.push_back(k + 1);
            task_start = packed_;
          }
        }
        sweeps_.push_back(std::move(sweep));
      }
    }
    for (Workspace& workspace : workspaces_) {
      for (Buffer<V>* buffer : {&workspace.phi, &workspace.sides, &workspace.grad})
        buffer->assign_zeros(longest + L::kCount);
      workspace.scratch.reserve(longest * kScratchSlots);
      workspace.worst = Outcome<V>{};
    }
  }

  template <class Visit>
  void for_each_bundle(const Sweep& sweep, Visit visit) {
    team_.for_each(sweep.task_ends.size(), [&](int64_t task, int rank) {
      if (cancelled(p_)) return;
      for (size_t k = task ? sweep.task_ends[task - 1] : 0; k < sweep.task_ends[task]; ++k) {
        visit(sweep.bundles[k], workspaces_[rank]);
      }
    });
  }

  template <class Visit>
  void for_each_sweep(Visit visit) {
    for (const Sweep& sweep : sweeps_) for_each_bundle(sweep, visit);
  }

  template <class Element, class Pointer>
  Element* in_image(Pointer* field) const {
    return field ? static_cast<Element*>(field) + image_ * grid_.cells() : nullptr;
  }

  template <class Element, class Pointer>
  Element& at_stage(Pointer* values, int stage) const {
    return static_cast<Element*>(values)[image_ * p_.stages + stage];
  }

  Coefficients<V> coefficients_of(int stage, int axis) const {
    return coefficients(p_, axis, splat<V>(at_stage<const T>(p_.epsilon, stage)),
                        splat<V>(at_stage<const T>(p_.dt, stage)));
  }

  double side_weight(int axis, int j) const {
    return grid_.weight[j < 2 ? Grid::inner_axis(axis) : Grid::outer_axis(axis)];
  }

  // The sides are summed as they are gathered, so the line has one side, of weight one.
  Line<V> gather_line(int axis, const Bundle<V>& bundle, Workspace& workspace) const {
    Line<V> line{};
    line.length = bundle.length;
    line.stride = 1;
    line.phi = workspace.phi.data();
    line.change = &change_[bundle.packed];
    line.fidelity = &fidelity_[bundle.packed];
    line.target = p_.movable ? line.phi : &target_[bundle.packed];
    line.sides = 2;
    line.side[0] = line.side[1] = workspace.sides.data();
    line.weight[0] = splat<V>(1);
    Sources<V> sides;
    sides.count = grid_.sides();
    for (int j = 0; j < sides.count; ++j) {
      sides.offset[j] = bundle.side[j];
      sides.present[j] = bundle.side[j] != 0;
      sides.weight[j] = side_weight(axis, j);
      line.total_weight += sides.weight[j] * ones_where<V>(sides.present[j]);
    }
    read_own(bundle, phi_, line.phi);
    read_cells(bundle, sides, phi_, workspace.sides.data());
    return line;
  }

  static void read_own(const Bundle<V>& bundle, const T* field, V* out) {
    read_cells(bundle, Sources<V>{1, {}, {~Indices{}}, {1}}, field, out);
  }

  // To the cells at `offset` from the bundle's. It is the same in every lane, or zero at a wall.
  static void add(const Bundle<V>& bundle, Indices offset, T weight, const V* values, T* field,
                  Workspace& workspace) {
    Bundle<V> moved = bundle;
    moved.used &= offset != 0;
    int common = 0;
    for (int lane = 0; lane < L::kCount; ++lane) common = moved.used[lane] ? offset[lane] : common;
    if (!common) return;
    moved.origin += common;
    V* sum = workspace.grad.data();
    read_cells(bundle, Sources<V>{1, {offset}, {moved.used}, {1}}, field, sum);
    for (int i = 0; i < bundle.length; ++i) sum[i] += weight * values[i];
    write_cells(moved, sum, field);
  }

  void add_packed(const Buffer<V>& packed, void* field) {
    if (!field) return;
    for_each_sweep([&](const Bundle<V>& bundle, Workspace& workspace) {
      V* sum = workspace.grad.data();
      read_own(bundle, in_image<T>(field), sum);
      for (int i = 0; i < bundle.length; ++i) sum[i] += packed[bundle.packed + i];
      write_cells(bundle, sum, in_image<T>(field));
    });
  }

  const ChProblem& p_;
  const Grid grid_;
  const LineSolver<V> solver_;
  Team& team_;
  std::vector<Workspace> workspaces_;
  std::vector<Sweep> sweeps_;
  std::vector<StageGradient<V>> stage_parts_;  // per bundle, to be summed in a fixed order
  int64_t image_ = 0;
  size_t packed_ = 0;
  T* phi_ = nullptr;
  Buffer<T> own_phi_;
  Buffer<V> change_, fidelity_, target_, grad_sides_, grad_target_, grad_fidelity_;
};

}  // namespace ch::stepping
