/* The types and numbers of PKCS #11 (OASIS, versions 2.40 and 3.2) that the module
 * uses, for Unix. The tests are compiled against p11-kit's header, which checks these. */
#ifndef QUORATE_CRYPTOKI_H
#define QUORATE_CRYPTOKI_H

typedef unsigned char CK_BYTE;
typedef unsigned long CK_ULONG, CK_RV;

typedef struct { CK_BYTE major, minor; } CK_VERSION;
typedef struct { CK_ULONG type; void *value; CK_ULONG length; } CK_ATTRIBUTE;
typedef struct { CK_ULONG type; void *parameter; CK_ULONG length; } CK_MECHANISM;
typedef struct { CK_ULONG least_key, most_key, flags; } CK_MECHANISM_INFO;
typedef struct { CK_ULONG slot, state, flags, device_error; } CK_SESSION_INFO;
typedef struct { CK_ULONG hedge; CK_BYTE *context; CK_ULONG length; } CK_SIGN_ADDITIONAL_CONTEXT;
typedef struct { void *mutex_functions[4]; CK_ULONG flags; void *reserved; } CK_C_INITIALIZE_ARGS;

typedef struct {
	CK_VERSION cryptoki;
	char manufacturer[32];
	CK_ULONG flags;
	char description[32];
	CK_VERSION library;
} CK_INFO;

typedef struct {
	char description[64], manufacturer[32];
	CK_ULONG flags;
	CK_VERSION hardware, firmware;
} CK_SLOT_INFO;

typedef struct {
	char label[32], manufacturer[32], model[16], serial[16];
	CK_ULONG flags, most_sessions, sessions, most_rw_sessions, rw_sessions, longest_pin, shortest_pin, memory[4];
	CK_VERSION hardware, firmware;
	char time[16];
} CK_TOKEN_INFO;

typedef void (*CK_FUNCTION)(void);
typedef struct { CK_VERSION version; CK_FUNCTION functions[68]; } CK_FUNCTION_LIST;

#define CK_UNAVAILABLE_INFORMATION (~0UL)

enum {
	CKA_LABEL = 0x3, CKA_ID = 0x102, CKA_PARAMETER_SET = 0x61d,
	CKO_PUBLIC_KEY = 2, CKO_PRIVATE_KEY = 3,
	CKM_ML_DSA = 0x1d, CKH_HEDGE_REQUIRED = 1, CKH_DETERMINISTIC_REQUIRED = 2,
	CKU_USER = 1, CKU_CONTEXT_SPECIFIC = 2, CKS_RO_PUBLIC_SESSION = 0, CKS_RW_PUBLIC_SESSION = 2,

	CKF_OS_LOCKING_OK = 0x2, CKF_TOKEN_PRESENT = 0x1, CKF_RW_SESSION = 0x2, CKF_SERIAL_SESSION = 0x4,
	CKF_USER_PIN_INITIALIZED = 0x8, CKF_TOKEN_INITIALIZED = 0x400, CKF_SIGN = 0x800, CKF_VERIFY = 0x2000,

	CKR_OK = 0x0, CKR_HOST_MEMORY = 0x2, CKR_SLOT_ID_INVALID = 0x3, CKR_FUNCTION_FAILED = 0x6,
	CKR_ARGUMENTS_BAD = 0x7, CKR_CANT_LOCK = 0xa, CKR_ATTRIBUTE_SENSITIVE = 0x11, CKR_ATTRIBUTE_TYPE_INVALID = 0x12,
	CKR_DEVICE_REMOVED = 0x32, CKR_FUNCTION_NOT_PARALLEL = 0x51, CKR_FUNCTION_NOT_SUPPORTED = 0x54,
	CKR_KEY_HANDLE_INVALID = 0x60, CKR_KEY_FUNCTION_NOT_PERMITTED = 0x68, CKR_MECHANISM_INVALID = 0x70,
	CKR_MECHANISM_PARAM_INVALID = 0x71, CKR_OBJECT_HANDLE_INVALID = 0x82, CKR_OPERATION_ACTIVE = 0x90,
	CKR_OPERATION_NOT_INITIALIZED = 0x91, CKR_SESSION_CLOSED = 0xb0, CKR_SESSION_COUNT = 0xb1,
	CKR_SESSION_HANDLE_INVALID = 0xb3, CKR_SESSION_PARALLEL_NOT_SUPPORTED = 0xb4, CKR_SIGNATURE_LEN_RANGE = 0xc1,
	CKR_USER_ALREADY_LOGGED_IN = 0x100, CKR_USER_NOT_LOGGED_IN = 0x101, CKR_USER_TYPE_INVALID = 0x103,
	CKR_BUFFER_TOO_SMALL = 0x150, CKR_CRYPTOKI_NOT_INITIALIZED = 0x190, CKR_CRYPTOKI_ALREADY_INITIALIZED = 0x191,
};

#endif
