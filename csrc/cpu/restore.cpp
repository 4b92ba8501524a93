// A whole preset in one call, from pixels to pixels; torch_ch/_op/presets.py states it.
#include <memory>

#include "pyramid.h"
#include "schedule.h"
#include "solve.h"
#include "status.h"

namespace ch {
namespace {

template <class T>
struct Scaling {
  T middle, half, amplitude, base, contrast, low, high;
  T lowest_known;  // infinite if no pixel is known
};

// Restores a group of images at a time, in buffers that it keeps.
template <class T, class Pixel>
class Restorer {
 public:
  static constexpr int kGroup = kVectorBytes / sizeof(T);

  Restorer(const ChProblem& p, const ChImages& images, Team* shared)
      : p_(p),
        images_(images),
        cells_(Grid(p).cells()),
        team_(shared ? *shared : alone_),
        pyramid_(images, team_) {}

  // Returns whether every solve converged.
  bool restore(int64_t first, int count) {
    first_ = first;
    count_ = count;
    converged_ = true;
    damaged_ = images_.mask + first * images_.mask_stride;
    if (count > 1 && images_.mask_stride == 0) {
      repeated_mask_.reserve(count * cells_);
      for (int k = 0; k < count; ++k) std::copy_n(damaged_, cells_, &repeated_mask_[k * cells_]);
      damaged_ = repeated_mask_.data();
    }
    phi_.reserve(count * cells_);
    if (images_.fidelity) {
      target_.reserve(count * cells_);
      fidelity_.reserve(count * cells_);
    }
    to_phase();
    const Extent extent{count, static_cast<int>(p_.size[0]), static_cast<int>(p_.size[1]),
                        static_cast<int>(p_.size[2])};
    if (images_.coarse_to_fine) {
      pyramid_.fill(extent, phi_.data(), damaged_,
                    [this](const Extent& level, T* phi, const uint8_t* movable) {
                      relax(level, phi, movable);
                    });
    }
    relax(extent, phi_.data(), images_.fidelity ? nullptr : damaged_);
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
            static_cast<const Scaling<T>*>(images_.scaling)[first_ + image]);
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
      if (!images_.fidelity) return;
      const T strength = static_cast<const T*>(images_.fidelity)[image];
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
      const T gain = std::isinf(s.lowest_known) ? 0 : s.contrast / s.amplitude;
      const auto unscaled = [&](int i) { return s.middle + (phi[i] - s.base) * gain * s.half; };
      if (!images_.coarse_to_fine) {
        for (int i = 0; i < count; ++i) out[i] = to_pixel(unscaled(i));
        return;
      }
      for (int begin = 0; begin < count; begin += kBlock) {
        const int end = min(count, begin + kBlock);
        if (!any_set(damaged + begin, end - begin)) {
          std::copy(value + begin, value + end, out + begin);
          continue;
        }
        for (int i = begin; i < end; ++i) {
          const Pixel known = value[i], filled = to_pixel(min(max(unscaled(i), s.low), s.high));
          out[i] = damaged[i] ? filled : known;
        }
      }
    });
  }

  static CH_INLINE Pixel to_pixel(T value) {
    if constexpr (std::is_integral_v<Pixel>) value = std::nearbyint(min(max(value, T{0}), T{255}));
    return static_cast<Pixel>(value);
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
    T* report = static_cast<T*>(p_.report) + first_ * kChReportSize;
    for (int k = 0; k < count_ * kChReportSize; ++k) {
      report[k] = max(report[k], latest[k]);
      converged_ &= std::isfinite(latest[k]);
    }
  }

  const ChProblem& p_;
  const ChImages& images_;
  const size_t cells_;
  Team alone_{1};
  Team& team_;
  Pyramid<T> pyramid_;
  int64_t first_ = 0;
  int count_ = 0;
  bool converged_ = true;
  const uint8_t* damaged_ = nullptr;
  Buffer<uint8_t> repeated_mask_;
  Buffer<T> phi_, target_, fidelity_;
};

template <class T, class Pixel>
void restore(const ChProblem& p, const ChImages& images) {
  using Worker = Restorer<T, Pixel>;
  Team team(useful_threads(p)), alone(1);
  const bool within_image = shares_images(p, team);
  const int group = Grid(p).cells() <= kLargestInLanes ? Worker::kGroup : 1;
  std::vector<std::unique_ptr<Worker>> workers(team.size());
  std::atomic<int64_t> failed{p.images};
  (within_image ? alone : team).for_each((p.images + group - 1) / group, [&](int64_t k, int rank) {
    const int64_t first = k * group;
    if (first > failed || cancelled(p)) return;
    auto& worker = workers[rank];
    if (!worker) worker = std::make_unique<Worker>(p, images, within_image ? &team : nullptr);
    if (!worker->restore(first, min<int64_t>(group, p.images - first))) failed = first;
  });
}

}  // namespace
}  // namespace ch

CH_EXPORT int32_t ch_restore(const ChProblem* p, const ChImages* images) {
  return ch::guarded([=] {
    if (images->is_byte) return ch::restore<float, uint8_t>(*p, *images);
    p->is_double ? ch::restore<double, double>(*p, *images)
                 : ch::restore<float, float>(*p, *images);
  });
}
