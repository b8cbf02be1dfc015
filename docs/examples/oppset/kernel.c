#include <backsight_oppset.h>

/* Adds each row's quantity to its order and all of that order's ancestors.
 *
 * `qty` has n_rows entries, and `totals` has n_orders zeros. Parents must come before their children, as they do if
 * every order has its level. */
void sum_up_the_tree(const backsight_oppset_batch *batch, const int64_t *qty, int64_t *totals) {
    for (int64_t m = 0; m < batch->n_oppsets; m++) {
        const int64_t first = batch->ds_order_offsets[m];
        const int32_t *parent = batch->parent_local_idx_flat + first;
        int64_t *total = totals + first;

        for (int64_t row = batch->ds_row_offsets[m]; row < batch->ds_row_offsets[m + 1]; row++) {
            total[batch->row_order_local_idx[row]] += qty[row];
        }
        /* Going backwards, an order's total is whole by the time it is added to its parent's. */
        for (int64_t order = batch->ds_order_offsets[m + 1] - first - 1; order > 0; order--) {
            if (parent[order] != -1) {
                total[parent[order]] += total[order];
            }
        }
    }
}
