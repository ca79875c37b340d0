/* A libFuzzer target: the input is all that an agent sends on one connection. */
#include <assert.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../agent.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
	int ends[2];
	assert(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
	assert(size == 0 || send(ends[0], data, size, MSG_DONTWAIT) > 0);
	close(ends[0]);
	bytes list;
	catalog c;
	if (agent_reply(ends[1], MAX_LIST, &list) == CKR_OK && catalog_parse(&c, list)) {
		assert(c.tokens <= MAX_TOKENS);
		for (const attribute *a = c.attributes; a < c.attributes + c.count; a++) {
			assert(a->object / 4 < c.tokens);
			for (CK_ULONG i = 0; a->value && i < a->length; i++)
				(void)((const volatile CK_BYTE *)a->value)[i];
		}
		for (CK_ULONG key = CKO_PRIVATE_KEY; key < 4 * c.tokens; key += 4) {
			const attribute *label = catalog_find(&c, key, CKA_LABEL), *id = catalog_find(&c, key, CKA_ID);
			assert(label->value && label->length <= MAX_LABEL && id->value && id->length == ID_SIZE);
		}
		catalog_free(&c);
	}
	close(ends[1]);
	return 0;
}
