/* The module's side of the agent's socket. internal/frontdoor/agent/wire.go gives the format. */
#ifndef QUORATE_AGENT_H
#define QUORATE_AGENT_H

#include <stdbool.h>
#include <stddef.h>

#include "cryptoki.h"

enum { WIRE_VERSION = 1, OP_LIST = 1, OP_SIGN = 2, OP_VERIFY = 3 };
enum { MAX_TOKENS = 256, MAX_LABEL = 32, ID_SIZE = 20, MAX_LIST = 32 << 20 };

typedef struct { CK_BYTE *data; size_t size; } bytes;

/* agent_socket returns a socket, or -1. agent_connect connects it to $QUORATE_AGENT. */
int agent_socket(void);
bool agent_connect(int fd);
bool agent_send(int fd, const void *data, size_t size);
/* agent_send_long sends data after its length, which must fit four bytes. */
bool agent_send_long(int fd, const void *data, size_t size);
/* agent_reply returns the agent's code. With CKR_OK, the caller frees the result. */
CK_RV agent_reply(int fd, size_t limit, bytes *result);

/* An object's handle is 4·slot + class. */
typedef struct {
	CK_ULONG object, type, length;
	const void *value; /* NULL if it is secret */
	CK_ULONG number;   /* where value points, for a number */
} attribute;

/* A catalog is all that the agent's tokens hold. */
typedef struct {
	bytes list;
	attribute *attributes;
	size_t count, tokens;
} catalog;

/* catalog_parse owns list. If it succeeds, each token's private key has a label of
 * at most MAX_LABEL bytes, an ID of ID_SIZE, and a signature size. */
bool catalog_parse(catalog *c, bytes list);
void catalog_free(catalog *c);
const attribute *catalog_find(const catalog *c, CK_ULONG object, CK_ULONG type);
/* catalog_signature_size returns 0 for a parameter set that is missing or unknown. */
CK_ULONG catalog_signature_size(const catalog *c, CK_ULONG slot);

#endif
