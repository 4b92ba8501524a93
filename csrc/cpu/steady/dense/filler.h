// A signal, a volume, or any image of "smooth": from pixels to pixels, or from the result's
// gradient to theirs. torch_ch/_steady/tensor_fill.py states it.
#pragma once

#include <optional>

#include "../job.h"
#include "../plan/walls.h"
#include "smooth.h"

namespace ch::steady {

// It works in T, which may be wider than the pixels need. A job has one image.
template <class T>
class DenseFiller final : public Filler {
 public:
  DenseFiller(ChImages& images, const ChFill& fill, Team& team)
      : images_(images), fill_(fill), team_(team), levels_(images, fill, team) {
    if (fill.steered) passes_.emplace(images, fill);
    if (fill.smooth) smooth_.emplace(images, *fill.smooth, team);
  }

  void run(const Job& job) override {
    const Tones<T> tones(job.known[0], job.two_valued[0], images_, fill_);
    const uint8_t* damaged = job.damage.damaged;
    if (job.known[0].blank())
      return write_unreached(images_, fill_, job.first, damaged, nullptr, tones.blank);
    Lattice lattice = lattice_of(images_, fill_);
    walled_ = job.damage.ignored;
    if (walled_) walls_.build(lattice, damaged, job.damage.ignored, team_);
    reached_ = walled_ ? walls_.reached() : damaged;
    if (walled_ && walls_.cuts_off()) {
      note(images_, kChCutOff);
      write_unreached(images_, fill_, job.first, damaged, reached_, tones.blank);
    }
    if (!any_set(reached_, lattice.cells())) return;
    levels_.build(lattice, reached_);
    with_pixel_type(images_, [&](auto pixel) {
      if constexpr (sizeof(pixel) <= sizeof(T)) fill<decltype(pixel)>(job, tones);
    });
  }

 private:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  template <class Pixel>
  void fill(const Job& job, const Tones<T>& tones) {
    offset_ = job.first * cells_of(images_);
    // The solver leaves the known pixels as it reads them.
    const bool in_place =
        std::is_same_v<Pixel, T> && !fill_.grad_result && job.unit == 1 && !walled_;
    own_u_.reserve(in_place ? 0 : cells_of(images_));
    levels_[0].u = u_ = in_place ? static_cast<T*>(images_.result) + offset_ : own_u_.data();
    read<Pixel>(job);
    if (passes_) passes_->solve(levels_);
    if (smooth_ && !smooth_->solve(levels_, walled_))
      return leave_unfinished(images_, fill_, job.first, 1);
    if (!fill_.grad_result) return write_result<Pixel>(job, tones);
    if constexpr (!std::is_integral_v<Pixel>) write_gradients<Pixel>(job, tones);
  }

  auto values() const {
    return [u = u_](size_t cell) -> T& { return u[cell]; };
  }

  template <class Pixel>
  void read(const Job& job) {
    const Pixel* pixels = static_cast<const Pixel*>(images_.pixels) + offset_;
    const auto* guess = static_cast<const Working<Pixel>*>(fill_.guess);
    levels_.for_each_chunk(0, [&, unit = static_cast<T>(job.unit)](size_t begin, size_t end) {
      const uint8_t* __restrict damaged = job.damage.damaged, * __restrict ignored =
                                                                  job.damage.ignored;
      T* __restrict u = u_;
      for (size_t i = begin; i < end; ++i) {
        const T value = pixels[i];
        u[i] = damaged[i] ? 0 : value * unit;
      }
      for (size_t i = begin; ignored && i < end; ++i) u[i] = ignored[i] ? 0 : u[i];
      for (size_t i = begin; guess && i < end; ++i)
        u[i] = reached_[i] ? guess[offset_ + i] * unit : u[i];
    });
    if (walled_ && !guess) walls_.peel(values());
  }

  template <class Pixel>
  void write_result(const Job& job, const Tones<T> tones) {
    Pixel* result = static_cast<Pixel*>(images_.result) + offset_;
    const T unit = 1 / job.unit;
    levels_.for_each_chunk(0, [=, u = u_, reached = reached_](size_t begin, size_t end) {
      for (size_t at = begin; at < end; at += kBlock) {
        const int count = min<size_t>(kBlock, end - at);
        if (!any_set(reached + at, count)) continue;
        T filled[kBlock];
        for (int i = 0; i < count; ++i) filled[i] = rounded_for<Pixel>(tones(u[at + i] * unit));
        Pixel* __restrict out = result + at;
        for (int i = 0; i < count; ++i) {
          const Pixel known = out[i], own = static_cast<Pixel>(filled[i]);
          out[i] = reached[at + i] ? own : known;
        }
      }
    });
  }

  // The fill scales with the pixels, so its gradient needs no unit.
  template <class Pixel>
  void write_gradients(const Job& job, const Tones<T> tones) {
    const size_t cells = cells_of(images_);
    const Pixel* grad = static_cast<const Pixel*>(fill_.grad_result) + offset_;
    const T unit = 1 / job.unit;
    V by_low{}, by_high{};
    for (size_t at = 0; at < cells; at += kLanes) {
      const int count = min<size_t>(kLanes, cells - at);
      const V own = load_some<V>(reached_ + at, count) > 0 ? load_some<V>(grad + at, count) : V{};
      store_some(u_ + at, tones.adjoint(load_some<V>(u_ + at, count) * unit, own, by_low, by_high),
                 count);
    }
    job.by_ranges[0] = tones.by_known_range(lane_sum(by_low), lane_sum(by_high));
    if (passes_) passes_->solve_adjoint(levels_);
    if (smooth_ && !smooth_->solve_adjoint(levels_, walled_))
      return leave_unfinished(images_, fill_, job.first, 1);
    if (fill_.guess) {
      Pixel* by_guess = static_cast<Pixel*>(fill_.grad_guess) + offset_;
      for (size_t i = 0; i < cells; ++i) by_guess[i] = reached_[i] ? u_[i] : 0;
    } else if (walled_) {
      walls_.peel_adjoint(values());
    }
    levels_.for_each_chunk(0, [&](size_t begin, size_t end) {
      const uint8_t* __restrict damaged = job.damage.damaged;
      const T* __restrict through = u_;
      Pixel* __restrict sum = static_cast<Pixel*>(fill_.grad_pixels) + offset_;
      for (size_t i = begin; i < end; ++i) {
        const Pixel all = sum[i] + through[i];
        sum[i] = damaged[i] ? 0 : all;
      }
    });
  }

  ChImages& images_;
  const ChFill& fill_;
  Team& team_;
  Walls walls_;
  DenseLevels<T> levels_;
  std::optional<Passes> passes_;  // this, or else the next
  std::optional<Smooth<T>> smooth_;
  Buffer<T> own_u_;
  int64_t offset_ = 0;
  bool walled_ = false;
  const uint8_t* reached_ = nullptr;
  T* u_ = nullptr;
};

}  // namespace ch::steady
