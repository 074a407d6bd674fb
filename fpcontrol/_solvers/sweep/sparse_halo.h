#include "_solvers/sweep/band.h"

/* The state of one node of one field. The first of a message holds the count in `slot`. */
typedef struct {
  double received, potential;
  int32_t slot; /* its place among the nodes that pass between the two ranks */
  int32_t level, field, in_band;
} HaloItem;

/* One direction of an exchange, with a message for each neighbour. */
typedef struct {
  int32_t neighbours;
  const int32_t *starts, *nodes;
  HaloItem **messages;
} HaloBuffers;

void pack_changes(const HaloBuffers *buffers, int32_t fields, Band *const *bands, int32_t *counts);
void unpack_changes(const HaloBuffers *buffers, int32_t fields, Band *const *bands);
