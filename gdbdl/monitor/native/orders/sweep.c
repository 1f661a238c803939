/* Keeps the record from growing when a program makes a lock for each request.
 *
 * Every such lock is new, and so are its orders. But once it is gone, it says nothing that a twin would not: an
 * older lock that was taken by the same threads, at the same sites, with the same other locks. Dead locks that share
 * an order form a group, each group's orders are hashed to a shape, and only the first groups of a shape are kept. */
#include "sweep.h"

#include "lifetimes.h"
#include "pages.h"
#include "store.h"

#define FIRST_SWEEP 2048 /* new orders */
#define TWINS_KEPT 2     /* a cycle may need one on its way out and another on its way back */

/* A dead lock, or the count for a shape. */
struct cell {
    uint64_t key;
    struct cell *leader; /* of its group, or one nearer to that */
    uint64_t shape;      /* in a leader */
    uint32_t rank;       /* stands for the lock in its group's shape */
    uint32_t count;      /* of a leader's members, or of a shape's groups */
    enum { UNDECIDED, KEEP, DROP } fate;
};

struct table {
    struct cell *cells;
    size_t size;
};

static struct cell *cell_for(struct table table, uint64_t key) {
    size_t index = key % table.size;
    while (table.cells[index].key && table.cells[index].key != key)
        index = (index + 1) % table.size;
    return &table.cells[index];
}

static uint64_t identity(const struct step *step) {
    return mix(mix(1, step->address), step->serial);
}

static struct cell *dead_lock(struct table table, const struct step *step) {
    struct cell *cell = cell_for(table, identity(step));
    return cell->key ? cell : NULL;
}

static struct cell *leader_of(struct cell *cell) {
    for (; cell->leader != cell; cell = cell->leader)
        cell->leader = cell->leader->leader;
    return cell;
}

/* The wanted step, then the holds. */
static const struct step *step_at(const struct order *order, unsigned index) {
    return index ? &order->steps[index - 1] : &order->wanted;
}

static bool is_dead(const struct step *step) {
    return !(step->how & (THREAD_START | THREAD_JOIN)) && !is_alive(step);
}

/* Joins the groups of an order's dead locks, and returns the leader. */
static struct cell *group_of(struct table table, const struct order *order) {
    struct cell *leader = NULL, *cell;
    for (unsigned index = 0; index <= order->held; index++)
        if ((cell = dead_lock(table, step_at(order, index)))) {
            cell = leader_of(cell);
            leader = cell->leader = leader ? leader : cell;
        }
    return leader;
}

static uint64_t shape_of(struct table table, const struct order *order, struct cell *leader) {
    uint64_t shape = mix(order->segment, order->held);
    for (unsigned index = 0; index <= (unsigned)order->held + order->earlier; index++) {
        const struct step *step = step_at(order, index);
        struct cell *cell = dead_lock(table, step);
        bool is_member = cell && leader_of(cell) == leader;
        if (is_member && !cell->rank)
            cell->rank = ++leader->count;
        shape = mix(shape, is_member ? cell->rank : cell || is_dead(step) ? 0 : identity(step));
        shape = mix(mix(shape, (uint64_t)step->how << 32 | step->site), index > order->held ? step->under : 0);
    }
    return shape;
}

static bool is_surplus(struct table table, struct cell *leader) {
    if (leader->fate == UNDECIDED) {
        struct cell *tally = cell_for(table, leader->shape | 1);
        tally->key = leader->shape | 1;
        leader->fate = ++tally->count > TWINS_KEPT ? DROP : KEEP;
    }
    return leader->fate == DROP;
}

#define FOR_EACH_ORDER(order)          \
    FOR_EACH_ENTRY(entry, ENTRY_ORDER) \
    for (struct order *order = (struct order *)entry; order; order = NULL)

/* Locks go on dying meanwhile, so they are listed once, and at most `room` of them. */
static void sweep(struct table table, size_t room) {
    FOR_EACH_ORDER(order)
        for (unsigned index = 0; index <= order->held; index++) {
            const struct step *step = step_at(order, index);
            struct cell *cell = room && is_dead(step) ? cell_for(table, identity(step)) : NULL;
            if (cell && !cell->key) {
                *cell = (struct cell){.key = identity(step), .leader = cell};
                room--;
            }
        }
    FOR_EACH_ORDER(order)
        group_of(table, order);
    struct cell *leader;
    FOR_EACH_ORDER(order)
        if ((leader = group_of(table, order)))
            leader->shape += shape_of(table, order, leader);
    FOR_EACH_ORDER(order)
        if ((leader = group_of(table, order)) && is_surplus(table, leader))
            remove_order(order);
}

/* Each time that the orders have doubled, so the cost of an order stays constant. */
void sweep_when_due(void) {
    static size_t until_sweep = FIRST_SWEEP;
    if (--until_sweep)
        return;
    size_t dead = 0;
    FOR_EACH_ORDER(order)
        for (unsigned index = 0; index <= order->held; index++)
            dead += is_dead(step_at(order, index));
    struct table table = {.size = 3 * dead + 1}; /* a cell for each lock, one for each shape, and slack */
    if (dead && (table.cells = map_pages(table.size * sizeof(struct cell)))) {
        sweep(table, dead);
        unmap_pages(table.cells, table.size * sizeof(struct cell));
    }
    until_sweep = FIRST_SWEEP;
    FOR_EACH_ENTRY(entry, ENTRY_ORDER)
        until_sweep++;
}
