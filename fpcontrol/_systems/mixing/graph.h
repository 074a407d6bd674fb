#include "_systems/mixing/base.h"

typedef struct {
  Mixing *mixing;
  double *violations;        /* the largest of each component, before the passes */
  double *donated;           /* the fraction of itself that each node has exchanged as a donor */
  int8_t *in_band;           /* with ghosts */
  int32_t is_local;          /* whether this pass has the kernel of the random walk */
  int32_t by_gift;           /* whether its donors are weighed by what they have given */
  double *load, *other_load; /* zero between passes */
  int32_t ghosted_size, components;
  CompensatedSum *totals; /* zero between calls */
  double *sums;           /* a row of a load for each component */
  double too_thin; /* for a floor: the margin of donors, over a violation, that is not worth it */
} GraphMixing;

/* A load has a row for each node, with one number for the weight and one for each mixed field. */

int32_t list_violators(Mixing *mixing);
void start_mixing(GraphMixing *passes);
int32_t keep_violators(GraphMixing *passes, double faint);
void mark_band(GraphMixing *passes);
int32_t grow_band(GraphMixing *passes, int32_t start, const int32_t *border, int32_t border_size);
void append_donors(GraphMixing *passes, int32_t by_gift);
void clear_band(GraphMixing *passes);

void walk(GraphMixing *passes, int32_t count);
void add_by_component(GraphMixing *passes);
void copy_from_components(GraphMixing *passes);

void load_offers(GraphMixing *passes);
void find_references(GraphMixing *passes);
void load_requests(GraphMixing *passes);
void serve_requests(GraphMixing *passes);
void take_offers(GraphMixing *passes);
void take_pass_alone(GraphMixing *passes, int32_t reach);
void scale_to_means(Mixing *mixing, const double *fractions, const double *sums);
