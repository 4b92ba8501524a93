// A time-stepping preset in one call, from pixels to pixels. paper.py and multiscale.py in
// torch_ch/_stepping/ state it.
#pragma once

#include <memory>

#include "../../stepping/grid.h"
#include "../status.h"
#include "../survey.h"
#include "pyramid.h"
#include "solve.h"

namespace ch::stepping {

template <class T>
struct Scaling {
  T middle, half, amplitude, base, contrast, low, high;
  T blown_up;  // how far from `base` a sound fill may end
  bool blank, holds_samples;
};

template <class T>
Scaling<T> scaling_for(const Survey<T>& known, const ChImages& images, const ChRestore& preset) {
  const Interval<T> range = known.range(images);
  const double mean = known.sum / known.count;
  const double share = (known.sum_of_squares / known.count - mean * mean) / (1 - mean * mean);
  const double* mapping =
      preset.mappings[(share >= preset.mapping_from[0]) + (share >= preset.mapping_from[1])];
  const T middle = range.middle(), half = range.half();
  const T furthest = max(std::abs(known.high - middle), std::abs(known.low - middle)) / half;
  const T amplitude = mapping[0], base = mapping[1], contrast = mapping[2];
  const T blown_up = preset.blown_up * amplitude * max<T>(1, furthest);
  return {middle,    half,       amplitude, base,          contrast,
          range.low, range.high, blown_up,  known.blank(), mapping[3] > 0};
}

template <class T>
T* report_of(const ChProblem& p, int64_t image) {
  return static_cast<T*>(p.report) + image * (kChReportSize + p.stages);
}

// Restores a group of images at a time, in buffers that it keeps.
template <class T, class Pixel>
class Restorer {
 public:
  static constexpr int kGroup = kVectorBytes / sizeof(T);

  Restorer(const ChProblem& p, ChImages& images, const ChRestore& preset,
           const Scaling<T>* scalings, Team* shared)
      : p_(p),
        images_(images),
        preset_(preset),
        scalings_(scalings),
        cells_(Grid(p).cells()),
        team_(shared ? *shared : alone_),
        pyramid_(preset, team_) {}

  // Returns whether every solve converged.
  bool restore(int64_t first, int count) {
    first_ = first;
    count_ = count;
    converged_ = true;
    damaged_ = damage_of<Pixel>(images_, first, count, own_mask_);
    phi_.reserve(count * cells_);
    if (preset_.fidelity) {
      target_.reserve(count * cells_);
      fidelity_.reserve(count * cells_);
    }
    to_phase();
    const Extent extent{count, static_cast<int>(p_.size[0]), static_cast<int>(p_.size[1]),
                        static_cast<int>(p_.size[2])};
    if (preset_.coarse_to_fine) {
      bool holds_samples[kGroup] = {};
      for (int k = 0; k < count; ++k) holds_samples[k] = scalings_[first + k].holds_samples;
      pyramid_.fill(extent, phi_.data(), damaged_, holds_samples,
                    [this](const Extent& level, T* phi, const uint8_t* movable) {
                      relax(level, phi, movable);
                    });
    }
    relax(extent, phi_.data(), preset_.fidelity ? nullptr : damaged_);
    if (converged_) to_pixels();
    return converged_;
  }

 private:
  // Calls visit(index in the group, count, image, its scaling) on runs of cells.
  template <class Visit>
  void for_each_run(Visit visit) {
    constexpr size_t kPiece = 1 << 16;
    const size_t pieces = (cells_ + kPiece - 1) / kPiece;
    team_.for_each(count_ * pieces, [&](int64_t task, int) {
      const size_t image = task / pieces, begin = task % pieces * kPiece;
      visit(image * cells_ + begin, static_cast<int>(min(kPiece, cells_ - begin)), first_ + image,
            scalings_[first_ + image]);
    });
  }

  const Pixel* pixels(size_t at) const {
    return static_cast<const Pixel*>(images_.pixels) + first_ * cells_ + at;
  }

  void to_phase() {
    for_each_run([this](size_t at, int count, int64_t image, const Scaling<T> s) {
      const Pixel* __restrict value = pixels(at);
      const uint8_t* __restrict damaged = damaged_ + at;
      T* __restrict phi = &phi_[at];
      for (int i = 0; i < count; ++i) {
        const T known = (value[i] - s.middle) / s.half * s.amplitude + s.base;
        phi[i] = damaged[i] ? 0 : known;
      }
      if (!preset_.fidelity) return;
      const T strength = static_cast<const T*>(preset_.fidelity)[image];
      T* __restrict fidelity = &fidelity_[at];
      for (int i = 0; i < count; ++i) fidelity[i] = damaged[i] ? 0 : strength;
      std::copy_n(phi, count, &target_[at]);
    });
  }

  void to_pixels() {
    for_each_run([this](size_t at, int count, int64_t, const Scaling<T> s) {
      const Pixel* __restrict value = pixels(at);
      const uint8_t* __restrict damaged = damaged_ + at;
      const T* __restrict phi = &phi_[at];
      Pixel* __restrict out = static_cast<Pixel*>(images_.result) + first_ * cells_ + at;
      const T gain = s.blank ? 0 : s.contrast / s.amplitude;
      const auto unscaled = [&](int i) { return s.middle + (phi[i] - s.base) * gain * s.half; };
      if (!preset_.coarse_to_fine) {
        for (int i = 0; i < count; ++i) out[i] = to_pixel<Pixel>(unscaled(i));
        return;
      }
      int blown_up = 0;
      for (int begin = 0; begin < count; begin += kBlock) {
        const int end = min(count, begin + kBlock);
        if (!any_set(damaged + begin, end - begin)) {
          std::copy(value + begin, value + end, out + begin);
          continue;
        }
        for (int i = begin; i < end; ++i) {
          const Pixel known = value[i],
                      filled = to_pixel<Pixel>(min(max(unscaled(i), s.low), s.high));
          out[i] = damaged[i] ? filled : known;
          blown_up |= (damaged[i] != 0) & (std::abs(phi[i] - s.base) > s.blown_up);
        }
      }
      if (blown_up && !s.blank) note(images_, kChBlownUp);
    });
  }

  void relax(const Extent& extent, T* phi, const uint8_t* movable) {
    if (!converged_ || cancelled(p_)) return;
    T latest[kGroup * kChReportSize] = {};
    ChProblem level = p_;
    level.images = count_;
    level.size[0] = extent.depth;
    level.size[1] = extent.height;
    level.size[2] = extent.width;
    level.epsilon = static_cast<const T*>(p_.epsilon) + first_ * p_.stages;
    level.dt = static_cast<const T*>(p_.dt) + first_ * p_.stages;
    level.start = level.result = phi;
    level.movable = movable;
    level.target = target_.data();
    level.fidelity = fidelity_.data();
    level.report = latest;
    solve(level, team_);
    for (int k = 0; k < count_ * kChReportSize; ++k) {
      T& worst = report_of<T>(p_, first_ + k / kChReportSize)[k % kChReportSize];
      worst = max(worst, latest[k]);
      converged_ &= std::isfinite(latest[k]);
    }
  }

  const ChProblem& p_;
  ChImages& images_;
  const ChRestore& preset_;
  const Scaling<T>* const scalings_;
  const size_t cells_;
  Team alone_{1};
  Team& team_;
  Pyramid<T> pyramid_;
  int64_t first_ = 0;
  int count_ = 0;
  bool converged_ = true;
  const uint8_t* damaged_ = nullptr;
  Buffer<uint8_t> own_mask_;
  Buffer<T> phi_, target_, fidelity_;
};

template <class T, class Pixel>
void restore(const ChProblem& p, ChImages& images, const ChRestore& preset) {
  using Worker = Restorer<T, Pixel>;
  Team team(useful_threads(p)), alone(1);
  const std::vector<Survey<T>> surveys = survey<Pixel>(images, team, preset.coarse_to_fine);
  if (surveys.empty()) return;
  std::vector<Scaling<T>> scalings(p.images);
  for (int64_t image = 0; image < p.images; ++image) {
    scalings[image] = scaling_for(surveys[image], images, preset);
    T* steps = std::fill_n(report_of<T>(p, image), kChReportSize, 0);
    std::copy_n(p.steps, p.stages, steps);
  }
  const bool within_image = shares_images(p, team);
  const int group = Grid(p).cells() <= kLargestInLanes ? Worker::kGroup : 1;
  std::vector<std::unique_ptr<Worker>> workers(team.size());
  std::atomic<int64_t> failed{p.images};
  (within_image ? alone : team).for_each((p.images + group - 1) / group, [&](int64_t k, int rank) {
    const int64_t first = k * group;
    if (first > failed || cancelled(p)) return;
    auto& worker = workers[rank];
    if (!worker) {
      worker = std::make_unique<Worker>(p, images, preset, scalings.data(),
                                        within_image ? &team : nullptr);
    }
    if (!worker->restore(first, min<int64_t>(group, p.images - first))) failed = first;
  });
  if (failed < p.images) note(images, kChUnsettled);
}

}  // namespace ch::stepping
