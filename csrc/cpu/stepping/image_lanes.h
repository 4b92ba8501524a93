// The layout for batches of small images: each vector lane holds one image.
#pragma once

#include <vector>

#include "../../stepping/grid.h"
#include "../team.h"
#include "schedule.h"

namespace ch::stepping {

template <class V>
class ImageLanes final : public Layout {
 public:
  static constexpr int kImages = Lanes<V>::kCount;

  ImageLanes(const ChProblem& p, Team&)
      : p_(p),
        grid_(p, true),
        span_(grid_.span()),
        solver_(LineSolver<V>::of(p)),
        scratch_(static_cast<size_t>(grid_.longest()) * kScratchSlots) {
    for (int axis = grid_.first_axis; axis < 3; ++axis) {
      std::vector<LinePlace>& order = order_[axis];
      for (int line = 0; line < grid_.lines(axis); ++line) order.push_back(grid_.place(axis, line));
      if (p.sequential) continue;
      std::stable_partition(order.begin(), order.end(),
                            [](const LinePlace& place) { return place.colour == 0; });
    }
  }

  void load(int64_t first_image) override {
    first_ = first_image;
    count_ = static_cast<int>(std::min<int64_t>(kImages, p_.images - first_));
    worst_ = Outcome<V>{};
    latest_stage_ = -1;
    change_.assign_zeros(span_ * grid_.dims());
    pack(phi_, static_cast<const T*>(p_.start));
    if (p_.movable) {
      pack(fidelity_, p_.movable);
      for_each_block([&](std::ptrdiff_t at, std::ptrdiff_t, int count) {
        for (V* x = &fidelity_[at]; count > 0; --count, ++x) *x = *x > 0 ? V{} : splat<V>(kPinned);
      });
    } else {
      pack(fidelity_, static_cast<const T*>(p_.fidelity));
      pack(target_, static_cast<const T*>(p_.target));
    }
    if (!p_.grad_result) return;
    pack(grad_phi_, static_cast<const T*>(p_.grad_result));
    if (p_.grad_target) grad_target_.assign_zeros(span_);
    if (p_.grad_fidelity) grad_fidelity_.assign_zeros(span_);
  }

  void store() override {
    for (int lane = 0; lane < count_; ++lane) {
      T* report = static_cast<T*>(p_.report) + (first_ + lane) * kChReportSize;
      report[kChIterations] = Lanes<V>::get(worst_.iterations, lane);
      report[kChResidual] = Lanes<V>::get(worst_.error, lane);
    }
    unpack(phi_, p_.result);
    unpack(grad_phi_, p_.grad_start);
    unpack(grad_target_, p_.grad_target);
    unpack(grad_fidelity_, p_.grad_fidelity);
  }

  size_t tape_bytes() const override {
    return static_cast<size_t>(grid_.cells()) * grid_.dims() * sizeof(V);
  }

  std::vector<Region> state() const override {
    return {{phi_.data(), span_ * sizeof(V)}, {change_.data(), span_ * grid_.dims() * sizeof(V)}};
  }

  bool step(StepIndex now, void* memory) override {
    V* tape = static_cast<V*>(memory);
    for (int axis = 2; axis >= grid_.first_axis; --axis) {
      if (now.stage != latest_stage_) coefficients_[axis] = coefficients_of(now.stage, axis);
      const Coefficients<V>& c = coefficients_[axis];
      for (const LinePlace& place : order_[axis]) {
        const Line<V> line = line_at(axis, place);
        if (tape) {
          for (int i = 0; i < line.length; ++i) *tape++ = line.phi[i * line.stride];
        }
        const Outcome<V> outcome = solver_.solve[now.early](line, c, {scratch_.data(), {}});
        if (!keep_worst(worst_, outcome, c.tolerance) || cancelled(p_)) return false;
      }
    }
    latest_stage_ = now.stage;
    return true;
  }

  void reverse_step(int stage, const void* memory) override {
    const V* tape = static_cast<const V*>(memory);
    const Scratch<V> work{scratch_.data(), {}};
    StageGradient<V> total{};
    const V* first = tape;
    tape += tape_bytes() / sizeof(V);
    for (int axis = grid_.first_axis; axis < 3; ++axis) {
      const Coefficients<V> c = coefficients_of(stage, axis);
      for (auto place = order_[axis].rbegin(); place != order_[axis].rend(); ++place) {
        const Line<V> line = line_at(axis, *place);
        tape -= line.length;
        rewind(line, tape, 1);
        prefetch(tape - std::min<std::ptrdiff_t>(line.length, tape - first), tape);
        LineGradient<V> grad{grad_phi_.data() + place->origin, nullptr, nullptr};
        if (p_.movable) grad.target = grad.phi;
        if (p_.grad_target) grad.target = grad_target_.data() + place->origin;
        if (p_.grad_fidelity) grad.fidelity = grad_fidelity_.data() + place->origin;
        const StageGradient<V> part = solver_.reverse(line, c, grad, work);
        for (int j = 0; j < line.sides; ++j) add_side_gradient(line, j, grad.phi, work);
        total.log_epsilon += part.log_epsilon;
        total.log_dt += part.log_dt;
        if (cancelled(p_)) return;
      }
    }
    add_per_stage(p_.grad_epsilon, stage, total.log_epsilon / per_stage(p_.epsilon, stage));
    add_per_stage(p_.grad_dt, stage, total.log_dt / per_stage(p_.dt, stage));
  }

 private:
  using T = Real<V>;

  // The tape is read backwards, in pieces too short for the processor to see it coming.
  static CH_INLINE void prefetch(const V* begin, const V* end) {
    for (; begin < end; ++begin) __builtin_prefetch(begin, 0, 2);
  }

  // Spare lanes repeat the last image, and so never need an iteration of their own.
  int64_t image_in(int lane) const { return first_ + std::min(lane, count_ - 1); }

  V per_stage(const void* values, int stage) const {
    V x{};
    for (int lane = 0; lane < kImages; ++lane) {
      Lanes<V>::set(x, lane, static_cast<const T*>(values)[image_in(lane) * p_.stages + stage]);
    }
    return x;
  }

  void add_per_stage(void* values, int stage, V x) const {
    for (int lane = 0; lane < count_; ++lane) {
      static_cast<T*>(values)[image_in(lane) * p_.stages + stage] += Lanes<V>::get(x, lane);
    }
  }

  Coefficients<V> coefficients_of(int stage, int axis) const {
    return coefficients(p_, axis, per_stage(p_.epsilon, stage), per_stage(p_.dt, stage));
  }

  Line<V> line_at(int axis, const LinePlace& place) const {
    return grid_.line<V>(axis, place, phi_.data(), change_.data() + (2 - axis) * span_,
                         fidelity_.data(), p_.movable ? phi_.data() : target_.data());
  }

  // Calls visit(index in the padded grid, index in the caller's image, count) for as many cells of
  // a row as there are lanes.
  template <class Visit>
  CH_INLINE void for_each_block(Visit visit) const {
    const int width = grid_.size[2];
    for (std::ptrdiff_t row = 0, rows = grid_.lines(2); row < rows; ++row) {
      for (int x = 0; x < width; x += kImages) {
        visit(row * grid_.stride[1] + x, row * width + x, min(kImages, width - x));
      }
    }
  }

  template <class Source>
  void pack(Buffer<V>& field, const Source* images) const {
    field.reserve(span_);
    const Source* image[kImages];
    for (int lane = 0; lane < kImages; ++lane)
      image[lane] = images + image_in(lane) * grid_.cells();
    for_each_block([&](std::ptrdiff_t at, std::ptrdiff_t cell, int count) CH_LAMBDA {
      V block[kImages];
      if constexpr (kImages == 1) {
        block[0] = image[0][cell];
      } else {
        for (int lane = 0; lane < kImages; ++lane)
          block[lane] = load_some<V>(image[lane] + cell, count);
        transpose(block);
      }
      std::copy_n(block, count, &field[at]);
    });
  }

  void unpack(const Buffer<V>& field, void* images) const {
    if (!images) return;
    const std::ptrdiff_t cells = grid_.cells();
    T* first = static_cast<T*>(images) + first_ * cells;
    for_each_block([&](std::ptrdiff_t at, std::ptrdiff_t cell, int count) CH_LAMBDA {
      if constexpr (kImages == 1) {
        first[cell] = field[at];
      } else {
        V block[kImages];
        for (int k = 0; k < kImages; ++k) block[k] = field[at + min(k, count - 1)];
        transpose(block);
        for (int lane = 0; lane < count_; ++lane)
          store_some(first + lane * cells + cell, block[lane], count);
      }
    });
  }

  const ChProblem& p_;
  const Grid grid_;
  const size_t span_;
  const LineSolver<V> solver_;
  std::vector<LinePlace> order_[3];
  int64_t first_ = 0;
  int count_ = 0;
  Outcome<V> worst_{};
  int latest_stage_ = -1;
  Coefficients<V> coefficients_[3];  // of that stage, by axis
  Buffer<V> scratch_, phi_, fidelity_, target_;
  Buffer<V> change_;  // per axis, the last step's change: the next step's first guess
  Buffer<V> grad_phi_, grad_target_, grad_fidelity_;
};

}  // namespace ch::stepping
