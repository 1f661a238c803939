// lio_listio() waits for two reads of quiet descriptors. It sleeps on a counter whose value, 2, is a contended mutex's.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../stage.h"
#include <aio.h>

int main(void) {
    static struct aiocb reads[2], *list[2];
    static char bytes[2];
    for (int i = 0; i < 2; i++) {
        reads[i] = (struct aiocb){.aio_fildes = dup(0), .aio_buf = bytes + i, .aio_nbytes = 1, .aio_lio_opcode = LIO_READ};
        list[i] = reads + i;
    }
    announce();
    return lio_listio(LIO_WAIT, list, 2, NULL);
}
