/* Loads an LDAP server: ldap_load SOCKET CLIENTS OPERATIONS ENTRIES
 *
 * Each client is a connection with one request outstanding. Nine requests in ten search for a person by uid, and
 * the tenth changes one. It prints the seconds that the operations took, and fails on any answer but success.
 * One thread and no LDAP library, so that the processors are left to the server. */
#define _GNU_SOURCE
#include "clock.h"
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define SUFFIX "dc=example,dc=org"

enum { BOOLEAN = 1, INTEGER = 2, STRING = 4, ENUMERATED = 10, SEQUENCE = 0x30, SET = 0x31, EQUALS = 0xa3 };
enum { SEARCH = 0x63, SEARCH_ENTRY = 0x64, MODIFY = 0x66, SUBTREE = 2, REPLACE = 2 };

struct client {
    int socket, message_id;
    size_t received;
    unsigned char answer[2048];
};

/* A request is under 128 bytes, so each of its BER lengths is one byte. */
static unsigned char request[128], *end;

static unsigned char *begin(int tag) {
    *end = tag;
    return end += 2;
}

static void finish(unsigned char *contents) { contents[-1] = end - contents; }

static void put_number(int tag, int value) {
    unsigned char *contents = begin(tag);
    *end++ = value;
    finish(contents);
}

static void put_string(const char *format, long number) {
    unsigned char *contents = begin(STRING);
    end += sprintf((char *)end, format, number);
    finish(contents);
}

static void put_search(long person) {
    unsigned char *search = begin(SEARCH);
    put_string(SUFFIX, 0);
    put_number(ENUMERATED, SUBTREE);
    put_number(ENUMERATED, 0); /* never follow aliases */
    put_number(INTEGER, 0);    /* no limit on size */
    put_number(INTEGER, 0);    /* nor on time */
    put_number(BOOLEAN, 0);    /* values too */
    unsigned char *filter = begin(EQUALS);
    put_string("uid", 0);
    put_string("p%ld", person);
    finish(filter);
    finish(begin(SEQUENCE)); /* every attribute */
    finish(search);
}

static void put_modify(long person, long value) {
    unsigned char *modify = begin(MODIFY);
    put_string("uid=p%ld," SUFFIX, person);
    unsigned char *changes = begin(SEQUENCE), *change = begin(SEQUENCE);
    put_number(ENUMERATED, REPLACE);
    unsigned char *attribute = begin(SEQUENCE);
    put_string("description", 0);
    unsigned char *values = begin(SET);
    put_string("%ld", value);
    finish(values), finish(attribute), finish(change), finish(changes), finish(modify);
}

static void send_request(struct client *client, long operation, long entries) {
    end = request;
    unsigned char *message = begin(SEQUENCE);
    put_number(INTEGER, client->message_id++ % 127 + 1);
    if (operation % 10 == 9)
        put_modify(random() % entries, operation);
    else
        put_search(random() % entries);
    finish(message);
    if (write(client->socket, request, end - request) != end - request)
        err(1, "write");
}

/* Moves past a tag and its length, which it returns; -1 if they have not arrived in full. */
static long enter(const unsigned char **at, const unsigned char *limit) {
    if (limit - *at < 2)
        return -1;
    long length = (*at)[1], bytes = length & 0x80 ? length & 0x7f : 0;
    if (limit - *at < 2 + bytes)
        return -1;
    *at += 2;
    if (bytes)
        for (length = 0; bytes--;)
            length = length << 8 | *(*at)++;
    return length;
}

/* Whether the client's operation is now complete. */
static int receive(struct client *client) {
    ssize_t count = read(client->socket, client->answer + client->received, sizeof client->answer - client->received);
    if (count <= 0)
        errx(1, "the server closed a connection");
    client->received += count;
    const unsigned char *at = client->answer, *limit = at + client->received;
    for (long length; (length = enter(&at, limit)) >= 0 && length <= limit - at; at += length) {
        const unsigned char *operation = at + 3; /* past the message id */
        if (*operation == SEARCH_ENTRY)
            continue;
        enter(&operation, limit);
        if (operation[2])
            errx(1, "LDAP result %d", operation[2]);
        client->received = 0;
        return 1;
    }
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 5)
        errx(2, "usage: ldap_load SOCKET CLIENTS OPERATIONS ENTRIES");
    long count = atol(argv[2]), operations = atol(argv[3]), entries = atol(argv[4]), sent = 0;
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    strncpy(address.sun_path, argv[1], sizeof address.sun_path - 1);
    struct client *clients = calloc(count, sizeof *clients);
    int poller = epoll_create1(0);
    for (struct client *client = clients; client < clients + count; client++) {
        client->socket = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(client->socket, (struct sockaddr *)&address, sizeof address))
            err(1, "connect");
        epoll_ctl(poller, EPOLL_CTL_ADD, client->socket, &(struct epoll_event){EPOLLIN, {.ptr = client}});
    }
    double start = now();
    for (; sent < count && sent < operations; sent++)
        send_request(&clients[sent], sent, entries);
    for (long done = 0; done < operations;) {
        struct epoll_event events[64];
        for (int ready = epoll_wait(poller, events, 64, -1); ready-- > 0;)
            if (receive(events[ready].data.ptr)) {
                done++;
                if (sent < operations)
                    send_request(events[ready].data.ptr, sent++, entries);
            }
    }
    printf("%.6f\n", now() - start);
}
