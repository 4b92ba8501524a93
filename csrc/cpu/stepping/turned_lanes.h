// The layout for one small plane with a fidelity, forwards only. Vector lanes are lines of one
// colour, as in LineLanes, but the image is transposed once a sweep and never gathered.
//
// For the sweep along an axis, entry (i, slot) is cell i of a line. Even lines take the first half
// of the slots and odd ones the second, so a line's two neighbours are in adjacent slots.
#pragma once

#include "../../stepping/grid.h"
#include "../team.h"
#include "schedule.h"

namespace ch::stepping {

template <class V>
class TurnedLanes final : public Layout {
 public:
  static constexpr int kImages = 1;

  TurnedLanes(const ChProblem& p, Team&) : p_(p), solver_(LineSolver<V>::of(p)) {
    for (int k = 0; k < 2; ++k) {
      Sweep& sweep = sweeps_[k];
      sweep.length = static_cast<int>(p.size[2 - k]);
      sweep.lines = static_cast<int>(p.size[1 + k]);
      sweep.half = ((sweep.lines + 1) / 2 + kLanes - 1) / kLanes;
    }
    const size_t longest = max(sweeps_[0].length, sweeps_[1].length);
    sides_.reserve(longest * max(sweeps_[0].pitch(), sweeps_[1].pitch()));
    scratch_.reserve(longest * kScratchSlots);
  }

  void load(int64_t image) override {
    first_ = image * sweeps_[0].length * sweeps_[0].lines;
    image_ = image;
    worst_ = Outcome<V>{};
    for (int k = 0; k < 2; ++k) {
      Sweep& sweep = sweeps_[k];
      const size_t size = 2 * kLanes * sweeps_[1 - k].half * sweep.pitch() + 1;
      for (Buffer<V>* field : {&sweep.phi, &sweep.change, &sweep.target}) field->assign_zeros(size);
      // Spare lanes are held at zero, and so count as walls.
      sweep.fidelity.reserve(size);
      std::fill_n(sweep.fidelity.data(), size, splat<V>(kPinned));
      for_each_cell(k, [&](size_t entry, size_t cell) {
        values(sweep.phi)[entry] = static_cast<const T*>(p_.start)[cell];
        values(sweep.target)[entry] = static_cast<const T*>(p_.target)[cell];
        values(sweep.fidelity)[entry] = static_cast<const T*>(p_.fidelity)[cell];
      });
    }
  }

  void store() override {
    T* report = static_cast<T*>(p_.report) + image_ * kChReportSize;
    for (int lane = 0; lane < kLanes; ++lane) {
      report[kChIterations] = max(report[kChIterations], worst_.iterations[lane]);
      report[kChResidual] = max(report[kChResidual], worst_.error[lane]);
    }
    for_each_cell(0, [&](size_t entry, size_t cell) {
      static_cast<T*>(p_.result)[cell] = values(sweeps_[0].phi)[entry];
    });
  }

  bool step(StepIndex now, void*) override {
    const auto at_stage = [&](const void* all) {
      return splat<V>(static_cast<const T*>(all)[image_ * p_.stages + now.stage]);
    };
    for (int k = 0; k < 2; ++k) {
      const Coefficients<V> c = coefficients(p_, 2 - k, at_stage(p_.epsilon), at_stage(p_.dt));
      for (int vector = 0; vector < 2 * sweeps_[k].half; ++vector) {
        const Outcome<V> outcome =
            solver_.solve[now.early](line_of(k, vector), c, {scratch_.data(), {}});
        if (!keep_worst(worst_, outcome, c.tolerance)) return false;
      }
      turn(sweeps_[k], sweeps_[1 - k]);
    }
    return true;
  }

 private:
  using T = Real<V>;
  static constexpr int kLanes = Lanes<V>::kCount;

  struct Sweep {
    int length, lines, half;  // `half` vectors hold a colour
    Buffer<V> phi, change, fidelity, target;
    // A row starts with a vector of zeros, which lies beyond both walls.
    int pitch() const { return 2 * half + 1; }
  };

  static T* values(const Buffer<V>& field) { return reinterpret_cast<T*>(field.data()); }

  template <class Visit>
  CH_INLINE void for_each_cell(int k, Visit visit) const {
    const Sweep& sweep = sweeps_[k];
    for (int line = 0; line < sweep.lines; ++line) {
      const size_t slot = (1 + line % 2 * sweep.half) * kLanes + line / 2;
      for (int i = 0; i < sweep.length; ++i) {
        visit(i * sweep.pitch() * kLanes + slot,
              first_ + (k ? i * sweep.lines + line : line * sweep.length + i));
      }
    }
  }

  Line<V> line_of(int k, int vector) const {
    const Sweep& sweep = sweeps_[k];
    const int odd = vector / sweep.half, group = vector % sweep.half, pitch = sweep.pitch();
    const V number = 2 * (lane_numbers<V>() + static_cast<T>(group * kLanes)) + static_cast<T>(odd);
    const V weight = splat<V>(1 / (p_.dx[1 + k] * p_.dx[1 + k]));
    const V lower = number > 0 ? weight : V{};
    const V upper = number + 1 < static_cast<T>(sweep.lines) ? weight : V{};
    const T* other = values(sweep.phi) + (1 + (odd ? 0 : sweep.half) + group) * kLanes - !odd;
    for (int i = 0; i < sweep.length; ++i, other += pitch * kLanes) {
      sides_[i * pitch] = lower * ch::load(other) + upper * ch::load(other + 1);
    }
    const int at = 1 + vector;
    return {sweep.length,
            pitch,
            &sweep.phi[at],
            &sweep.change[at],
            &sweep.fidelity[at],
            &sweep.target[at],
            2,
            {sides_.data(), sides_.data()},
            {splat<V>(1)},
            lower + upper};
  }

  static void turn(const Sweep& from, const Sweep& to) {
    // The cell or line that a vector's first lane stands for; the next lanes are two further each.
    const auto first = [](int vector, int half) {
      return vector % half * 2 * kLanes + vector / half;
    };
    for (int column = 0; column < 2 * from.half; ++column) {
      for (int row = 0; row < 2 * to.half; ++row) {
        const V* in = &from.phi[first(row, to.half) * from.pitch() + 1 + column];
        V* out = &to.phi[first(column, from.half) * to.pitch() + 1 + row];
        const int in_step = 2 * from.pitch(), out_step = 2 * to.pitch();
        V block[kLanes];
#pragma GCC unroll 16
        for (int k = 0; k < kLanes; ++k) block[k] = in[k * in_step];
        transpose(block);
#pragma GCC unroll 16
        for (int k = 0; k < kLanes; ++k) out[k * out_step] = block[k];
      }
    }
  }

  const ChProblem& p_;
  const LineSolver<V> solver_;
  Sweep sweeps_[2];  // along rows, and along columns
  int64_t image_ = 0;
  size_t first_ = 0;
  Outcome<V> worst_{};
  Buffer<V> sides_, scratch_;
};

}  // namespace ch::stepping
