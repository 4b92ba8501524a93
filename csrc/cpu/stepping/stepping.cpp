// The paper's time steps on the CPU. Read:
//   1. ../../stepping/model.h   the potential and the mobility
//   2. ../../stepping/line.h    Newton's method on one line, and its adjoint
//   3. schedule.h, solve.h      the loop over time, and the choice of what the vector lanes hold
//   4. image_lanes.h            the simplest such layout; line_lanes.h and turned_lanes.h are
//   others
//   5. restore.h, pyramid.h     a whole preset, from pixels to pixels
//   6. paper_line.h             line.h again, made quicker for the paper's own settings
#include "restore.h"

CH_EXPORT int32_t ch_solve(const ChProblem* p) {
  return ch::guarded([p] {
    ch::Team team(ch::stepping::useful_threads(*p));
    ch::stepping::solve(*p, team);
  });
}

CH_EXPORT int32_t ch_restore(const ChProblem* p, ChImages* images, const ChRestore* preset) {
  return ch::guarded([=] {
    ch::with_pixel_type(*images, [=](auto pixel) {
      using Pixel = decltype(pixel);
      ch::stepping::restore<ch::Working<Pixel>, Pixel>(*p, *images, *preset);
    });
  });
}
