/* The first pass over a finished record, for formats/skim.py. It runs in gdbdl, and never in the command.
 *
 * In Python this pass takes a second for half a million orders, as long as the rest of the run.
 * The record may be damaged. */
#include <stdlib.h>

#include "orders/format.h"

#define WORDS(type) (sizeof(type) / 8)

/* skim.py has the same. The caller gives room for as many entries as could fit in the record. */
struct skim {
    ref *orders, *others; /* where the entries begin */
    uint64_t *edges;      /* pairs of nodes: a lock's address, or a thread's ref negated. free_edges() frees them. */
    uint64_t order_count, other_count, edge_count;
    uint64_t nested; /* how many orders have a lock held */
    uint64_t end;    /* of the entries that are whole */
};

struct node {
    uint64_t name;
    uint32_t last_edge, entering;
};

struct edge {
    uint32_t target, earlier; /* the latter leaves the same node */
};

/* Nodes and edges are numbered from one. */
struct graph {
    struct node *nodes;
    struct edge *edges;
    uint32_t *table;
    uint32_t node_count, edge_count;
    size_t table_size;
};

static void index_entries(const uint64_t *words, size_t end, struct skim *skim) {
    for (skim->end = WORDS(struct header); skim->end + WORDS(struct entry) <= end;) {
        const struct order *order = (const struct order *)(words + skim->end);
        size_t kind = order->entry.kind, size = order->entry.words;
        if (kind > ENTRY_ORDER || size < WORDS(struct entry) || size > end - skim->end)
            return;
        if (kind == ENTRY_ORDER) {
            if (size < WORDS(struct order) || size < WORDS(struct order) + order->held * WORDS(struct step))
                return;
            skim->orders[skim->order_count++] = skim->end;
            skim->nested += order->held > 0;
        } else if (kind != ENTRY_UNUSED) {
            skim->others[skim->other_count++] = skim->end;
        }
        skim->end += size;
    }
}

static uint32_t node_for(struct graph *graph, uint64_t name) {
    size_t slot = mix(0, name) % graph->table_size;
    while (graph->table[slot] && graph->nodes[graph->table[slot]].name != name)
        slot = (slot + 1) % graph->table_size;
    if (!graph->table[slot])
        graph->nodes[graph->table[slot] = ++graph->node_count].name = name;
    return graph->table[slot];
}

static void add_edge(struct graph *graph, uint64_t source, uint32_t target) {
    struct node *node = &graph->nodes[node_for(graph, source)];
    graph->edges[++graph->edge_count] = (struct edge){target, node->last_edge};
    node->last_edge = graph->edge_count;
    graph->nodes[target].entering++;
}

/* An edge from the latest hold is enough, since the earlier holds lead to that one by other orders. */
static void add_order(struct graph *graph, const struct order *order) {
    if (order->wanted.how & THREAD_START)
        return;
    uint32_t target = node_for(graph, order->wanted.how & THREAD_JOIN ? -order->wanted.address : order->wanted.address);
    add_edge(graph, -(uint64_t)order->thread, target);
    if (order->held)
        add_edge(graph, order->steps[order->held - 1].address, target);
}

/* Kahn's algorithm: takes away each node that nothing leads to. What stays is on a cycle, or comes after one. */
static void peel(struct graph *graph, uint32_t *stack) {
    size_t depth = 0;
    for (uint32_t node = 1; node <= graph->node_count; node++)
        if (!graph->nodes[node].entering)
            stack[depth++] = node;
    while (depth)
        for (uint32_t edge = graph->nodes[stack[--depth]].last_edge; edge; edge = graph->edges[edge].earlier)
            if (!--graph->nodes[graph->edges[edge].target].entering)
                stack[depth++] = graph->edges[edge].target;
}

static void list_edges(const struct graph *graph, struct skim *skim) {
    for (const struct node *node = graph->nodes + 1; node <= graph->nodes + graph->node_count; node++)
        for (uint32_t edge = node->entering ? node->last_edge : 0; edge; edge = graph->edges[edge].earlier) {
            skim->edges[2 * skim->edge_count] = node->name;
            skim->edges[2 * skim->edge_count++ + 1] = graph->nodes[graph->edges[edge].target].name;
        }
}

/* False if memory ran out. Only the pages that are used cost anything. */
EXPORT bool skim_record(const uint64_t *words, size_t end, struct skim *skim) {
    index_entries(words, end, skim);
    size_t most_nodes = 3 * skim->order_count + 1, most_edges = 2 * skim->order_count + 1;
    struct graph graph = {
        .nodes = calloc(most_nodes, sizeof *graph.nodes),
        .edges = calloc(most_edges, sizeof *graph.edges),
        .table = calloc(most_nodes, sizeof *graph.table),
        .table_size = most_nodes,
    };
    skim->edges = calloc(2 * most_edges, sizeof *skim->edges);
    bool has_room = graph.nodes && graph.edges && graph.table && skim->edges;
    if (has_room) {
        for (size_t index = 0; index < skim->order_count; index++)
            add_order(&graph, (const struct order *)(words + skim->orders[index]));
        peel(&graph, graph.table); /* which has served its purpose */
        list_edges(&graph, skim);
    }
    free(graph.nodes);
    free(graph.edges);
    free(graph.table);
    return has_room;
}

EXPORT void free_edges(struct skim *skim) {
    free(skim->edges);
}
