#define _GNU_SOURCE
#include "agent.h"

#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>

enum { FORM_BYTES, FORM_NUMBER, FORM_SECRET };
#define STILL_WORKING 0xffffffffUL

int agent_socket(void) {
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	/* An agent at work says so every five seconds. */
	struct timeval patience = {.tv_sec = 30};
	if (fd >= 0) {
		setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
		setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
	}
	return fd;
}

bool agent_connect(int fd) {
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	const char *path = secure_getenv("QUORATE_AGENT");
	if (!path || !*path || strlen(path) >= sizeof address.sun_path)
		return false;
	strcpy(address.sun_path, path);
	while (connect(fd, (struct sockaddr *)&address, sizeof address) != 0)
		if (errno != EINTR)
			return false;
	return true;
}

bool agent_send(int fd, const void *data, size_t size) {
	for (size_t done = 0; done < size;) {
		ssize_t n = send(fd, (const CK_BYTE *)data + done, size - done, MSG_NOSIGNAL);
		if (n < 0 && errno != EINTR)
			return false;
		done += n < 0 ? 0 : (size_t)n;
	}
	return true;
}

bool agent_send_long(int fd, const void *data, size_t size) {
	CK_BYTE length[4] = {(CK_BYTE)(size >> 24), (CK_BYTE)(size >> 16), (CK_BYTE)(size >> 8), (CK_BYTE)size};
	return agent_send(fd, length, sizeof length) && agent_send(fd, data, size);
}

static bool receive(int fd, CK_BYTE *data, size_t size) {
	for (size_t done = 0; done < size;) {
		ssize_t n = recv(fd, data + done, size - done, 0);
		if (n == 0 || (n < 0 && errno != EINTR))
			return false;
		done += n < 0 ? 0 : (size_t)n;
	}
	return true;
}

static uint32_t number_at(const CK_BYTE *p) {
	return (uint32_t)p[0] << 24 | (uint32_t)p[1] << 16 | (uint32_t)p[2] << 8 | p[3];
}

CK_RV agent_reply(int fd, size_t limit, bytes *result) {
	CK_BYTE head[8];
	do {
		if (!receive(fd, head, sizeof head))
			return CKR_DEVICE_REMOVED;
	} while (number_at(head) == STILL_WORKING);
	if (number_at(head) != CKR_OK)
		return number_at(head);
	size_t size = number_at(head + 4);
	if (size > limit)
		return CKR_FUNCTION_FAILED;
	CK_BYTE *data = malloc(size + 1);
	if (!data)
		return CKR_HOST_MEMORY;
	if (!receive(fd, data, size)) {
		free(data);
		return CKR_DEVICE_REMOVED;
	}
	*result = (bytes){data, size};
	return CKR_OK;
}

/* read_attribute reads the attribute at *at, and moves past it. */
static bool read_attribute(bytes list, size_t *at, attribute *a) {
	if (list.size - *at < 16)
		return false;
	const CK_BYTE *p = list.data + *at;
	uint32_t form = number_at(p + 8);
	*a = (attribute){.object = number_at(p), .type = number_at(p + 4), .length = number_at(p + 12), .value = p + 16};
	if (a->length > list.size - *at - 16 || a->object >= 4 * MAX_TOKENS || a->object % 4 == 0)
		return false;
	*at += 16 + a->length;
	if (form == FORM_NUMBER && a->length == 4) {
		a->number = number_at(p + 16);
		a->value = &a->number;
		a->length = sizeof a->number;
		return true;
	}
	if (form == FORM_SECRET)
		a->value = NULL;
	return form == FORM_BYTES || form == FORM_SECRET;
}

static bool read_catalog(catalog *c) {
	size_t count = 0;
	attribute unused;
	for (size_t at = 0; at < c->list.size; count++)
		if (!read_attribute(c->list, &at, &unused))
			return false;
	if (!(c->attributes = calloc(count + 1, sizeof *c->attributes)))
		return false;
	for (size_t at = 0; c->count < count; c->count++) {
		attribute *a = &c->attributes[c->count];
		read_attribute(c->list, &at, a);
		if (a->object / 4 >= c->tokens)
			c->tokens = a->object / 4 + 1;
	}
	for (CK_ULONG slot = 0; slot < c->tokens; slot++) {
		const attribute *label = catalog_find(c, 4 * slot + CKO_PRIVATE_KEY, CKA_LABEL);
		const attribute *id = catalog_find(c, 4 * slot + CKO_PRIVATE_KEY, CKA_ID);
		if (!label || !label->value || label->length > MAX_LABEL || !id || !id->value || id->length != ID_SIZE ||
		    !catalog_signature_size(c, slot))
			return false;
	}
	return true;
}

bool catalog_parse(catalog *c, bytes list) {
	*c = (catalog){.list = list};
	if (read_catalog(c))
		return true;
	catalog_free(c);
	return false;
}

void catalog_free(catalog *c) {
	free(c->list.data);
	free(c->attributes);
	*c = (catalog){0};
}

const attribute *catalog_find(const catalog *c, CK_ULONG object, CK_ULONG type) {
	for (size_t i = 0; i < c->count; i++)
		if (c->attributes[i].object == object && c->attributes[i].type == type)
			return &c->attributes[i];
	return NULL;
}

CK_ULONG catalog_signature_size(const catalog *c, CK_ULONG slot) {
	static const CK_ULONG sizes[] = {0, 2420, 3309, 4627}; /* FIPS 204, Table 2 */
	const attribute *set = catalog_find(c, 4 * slot + CKO_PRIVATE_KEY, CKA_PARAMETER_SET);
	return set && set->number < 4 ? sizes[set->number] : 0;
}
