OUT ?= ../bin/libquorate-pkcs11.so
CFLAGS ?= -O2 -D_FORTIFY_SOURCE=2 -fstack-protector-strong -s

$(OUT): module.c agent.c agent.h cryptoki.h
	mkdir -p '$(@D)'
	$(CC) -std=gnu11 -Wall -Wextra $(CFLAGS) -shared -fPIC -fvisibility=hidden -pthread \
		-Wl,-z,relro,-z,now,-Bsymbolic,--build-id=none -o '$@' module.c agent.c
