/* Removes the orders of dead locks that say nothing new. */
#ifndef GDBDL_ORDERS_SWEEP_H
#define GDBDL_ORDERS_SWEEP_H

/* Before each new order. Needs the right to change the record. */
void sweep_when_due(void);

#endif
