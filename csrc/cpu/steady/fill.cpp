// The steady-state presets: surveys a batch, and shares out its pictures or their tiles.
//
// The solver is a multigrid with Chebyshev smoothing, steered by a structure tensor. Read:
//   1. multigrid/passes.h     the cycles, on levels of any kind
//   2. picture_filler.h       "steered" and "joint" on a plane, through the next three parts
//   3. brick.h, plan/plan.h   how a level is stored, and all that a mask decides
//   4. multigrid/relaxer.h    one level, by steering.h and then smoother.h; transfer.h joins levels
//   5. pixels/picture.h       from the caller's arrays, and back
//   6. dense/filler.h         signals, volumes and "smooth", which store every cell
#include <memory>

#include "dense/filler.h"
#include "picture_filler.h"
#include "pixels/range_adjoint.h"

namespace ch::steady {
namespace {

constexpr double kCellsPerThread = 6e3;     // less work does not repay waking a thread
constexpr int64_t kLargestAlone = 1 << 16;  // values; a larger picture has tiles to share
constexpr int64_t kMostChannels = 4;        // that are kept together only to share a plan

struct Batch {
  ChImages& images;
  const ChFill& fill;
  std::vector<Survey<double>> known;
  std::vector<uint8_t> two_valued;

  bool is_joint() const { return fill.steered && fill.steered->joint; }
};

template <class Pixel>
class Worker {
 public:
  Worker(const Batch& batch, Team* shared)
      : batch_(batch), images_(batch.images), fill_(batch.fill), team_(shared ? *shared : alone_) {}

  // Successive images of one picture, or all of them if their cells alternate.
  void run(int64_t first, int count) {
    copy_to_output(first, count);
    const bool is_shared = damage_.read<Pixel>(images_, first, count, team_);
    if (is_shared && batch_.is_joint()) return fill_together(first, count);
    if (batch_.is_joint()) leave_unfinished(images_, fill_, first, count);
    for (int64_t image = first; image < first + count && !cancelled(images_); ++image) {
      if (!is_shared) damage_.read<Pixel>(images_, image, 1, team_);
      fill_together(image, 1);
    }
  }

 private:
  void copy_to_output(int64_t first, int count) {
    int64_t width = 0;
    with_format(images_.pixel_type,
                [&](auto format) { width = sizeof(typename decltype(format)::Type); });
    const int64_t start = first * cells_of(images_) * width,
                  bytes = count * cells_of(images_) * width;
    const char* from =
        static_cast<const char*>(fill_.grad_result ? fill_.grad_result : images_.pixels);
    char* to = static_cast<char*>(fill_.grad_result ? fill_.grad_pixels : images_.result);
    // Few and long tasks, so that two threads do not wait for the same huge page.
    const int64_t tasks = min<int64_t>(team_.size(), 1 + (bytes >> 18));
    team_.for_each(tasks, [&](int64_t task, int) {
      const int64_t begin = start + bytes * task / tasks, end = start + bytes * (task + 1) / tasks;
      std::memcpy(to + begin, from + begin, end - begin);
    });
  }

  // The steering squares differences. Floats near their limits are therefore solved in double,
  // where a distant extreme costs the rest nothing; doubles can only be scaled.
  void fill_together(int64_t first, int count) {
    const Survey<double>* known = &batch_.known[first];
    find_scales(known, count);
    double size = 0;
    for (int c = 0; c < count; ++c) {
      const Interval<double> range = known[c].own_range();
      const double own =
          max(max(std::abs(range.low), std::abs(range.high)), largest_guess(first + c));
      size = max(size, min(own * max(1.0, scales_[c]), DBL_MAX));
    }
    const double largest_scale = *std::max_element(scales_.begin(), scales_.end());
    const bool is_narrow = sizeof(Pixel) < 8 && max(size, largest_scale) < 0x1p48;
    const double unit = is_narrow ? (size < 0x1p-16 ? 0x1p64 : 1)
                                  : (size > 0x1p448    ? 0x1p-576
                                     : size < 0x1p-128 ? 0x1p576
                                                       : 1);
    by_ranges_.assign(count, {});
    Filler& own = is_narrow ? filler<float>(narrow_) : filler<double>(wide_);
    own.run({first, count, known, &batch_.two_valued[first], damage_, unit, scales_, by_ranges_});
    if constexpr (!std::is_integral_v<Pixel>) {
      team_.for_each(fill_.grad_result ? count : 0, [&](int64_t c, int) {
        add_range_gradient<Pixel>(images_, fill_, first + c, known[c].own_range(), by_ranges_[c]);
      });
    }
  }

  // Each channel counts in units of its own known range, and a flat one not at all.
  void find_scales(const Survey<double>* known, int count) {
    scales_.assign(count, 1);
    if (count == 1) return;
    double widest = 0;
    for (int c = 0; c < count; ++c) widest = max(widest, known[c].high / 2 - known[c].low / 2);
    for (int c = 0; c < count; ++c) {
      const double own = known[c].high / 2 - known[c].low / 2;
      scales_[c] = own > 0 ? min(widest / own, 0x1p256) : 0;
    }
  }

  double largest_guess(int64_t image) const {
    if (!fill_.guess) return 0;
    const auto* guess = static_cast<const Working<Pixel>*>(fill_.guess) +
                        start_of(images_, images_.pixel_strides, image);
    Working<Pixel> largest = 0;
    for (int64_t i = 0; i < cells_of(images_); ++i) {
      largest =
          max(largest, damage_.damaged[i] ? std::abs(guess[i * images_.pixel_strides.cell]) : 0);
    }
    return largest;
  }

  template <class T>
  Filler& filler(std::unique_ptr<Filler>& own) {
    if (own) return *own;
    if (fill_.steered && images_.dims == 2) {
      own = std::make_unique<PictureFiller<T>>(images_, fill_, team_);
    } else if constexpr (sizeof(Pixel) <= sizeof(T)) {
      own = std::make_unique<DenseFiller<T>>(images_, fill_, team_);
    }
    return *own;
  }

  const Batch& batch_;
  ChImages& images_;
  const ChFill& fill_;
  Team alone_{1};
  Team& team_;
  Damage damage_;
  std::vector<double> scales_;
  std::vector<Interval<double>> by_ranges_;
  std::unique_ptr<Filler> narrow_, wide_;
};

// Returns whether the known pixels are finite.
template <class Pixel>
bool survey_batch(Batch& batch, Team& team) {
  ChImages& images = batch.images;
  std::vector<ChunkReader<Pixel>> readers(team.size());
  const auto surveys = survey<Pixel>(images, team, false,
                                     [&](int64_t image, int64_t first, int64_t count, int rank) {
                                       return readers[rank].read(images, image, first, count);
                                     });
  if (surveys.empty()) return false;
  for (const auto& own : surveys) batch.known.push_back({own.low, own.high});

  batch.two_valued.resize(images.count);
  if (!batch.fill.clamps || batch.fill.tone != kChAutoTone) return true;
  const int64_t alike = batch.fill.shares_tone ? images.channels : 1, per_task = 64 * alike;
  team.for_each((images.count - 1) / per_task + 1, [&](int64_t task, int rank) {
    for (int64_t k = task * per_task; k < min(images.count, (task + 1) * per_task); k += alike) {
      bool all = true;
      for (int64_t image = k; all && image < k + alike; ++image) {
        all = readers[rank].all_of(images, image,
                                   [&](const PixelView<Pixel>& plane, int64_t, int64_t count) {
                                     return is_two_valued(plane, count, surveys[image]);
                                   });
      }
      std::fill_n(&batch.two_valued[k], alike, all);
    }
  });
  return true;
}

template <class Pixel>
void fill_images(ChImages& images, const ChFill& fill) {
  const int64_t cells = cells_of(images);
  const double work = static_cast<double>(cells) * images.count * (fill.smooth ? 8 : 1);
  Team team(static_cast<int>(max(1.0, min<double>(images.threads, work / kCellsPerThread))));
  Batch batch{images, fill, {}, {}};
  if (!survey_batch<Pixel>(batch, team)) return;

  // Channels stay together if they must, or if that leaves no thread idle.
  const bool may_part = !batch.is_joint() && images.pixel_strides.cell == 1;
  const bool parts =
      may_part && (images.channels > kMostChannels || images.count < images.channels * team.size());
  const int64_t together = parts ? 1 : images.channels, groups = images.count / together;
  // Whole groups go to a thread for as long as every thread gets one.
  const int64_t apart = groups - (cells * together > kLargestAlone ? groups % team.size() : 0);
  const int64_t per_task =
      max<int64_t>(1, min(apart / (8 * team.size()), (1 << 13) / (cells * together)));
  std::vector<std::unique_ptr<Worker<Pixel>>> workers(team.size());
  const auto run = [&](std::unique_ptr<Worker<Pixel>>& worker, Team* helpers, int64_t group) {
    if (cancelled(images)) return;
    if (!worker) worker = std::make_unique<Worker<Pixel>>(batch, helpers);
    worker->run(group * together, together);
  };
  team.for_each((apart + per_task - 1) / per_task, [&](int64_t task, int rank) {
    for (int64_t group = task * per_task; group < min(apart, (task + 1) * per_task); ++group) {
      run(workers[rank], nullptr, group);
    }
  });
  workers.clear();
  std::unique_ptr<Worker<Pixel>> leader;
  for (int64_t group = apart; group < groups; ++group) run(leader, &team, group);
}

}  // namespace
}  // namespace ch::steady

CH_EXPORT int32_t ch_fill(ChImages* images, const ChFill* fill) {
  return ch::guarded([=] {
    ch::with_pixel_type(
        *images, [=](auto pixel) { ch::steady::fill_images<decltype(pixel)>(*images, *fill); });
  });
}
