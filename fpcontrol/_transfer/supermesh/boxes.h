#pragma once
#include "_kernels/types.h"

/* A leaf of the tree holds so many boxes at most. */
enum { LEAF = 4 };

/* A balanced tree of boxes, each three least and three largest coordinates. Node k has the
   children 2k + 1 and 2k + 2, which halve its range of `order`. */
typedef struct {
  int32_t count;
  const double *boxes;
  int32_t *order;
  double *nodes;
} Tree;

void build_tree(Tree *tree, double *centres);
int32_t find_boxes(const Tree *tree, const double *box, int32_t *found);
