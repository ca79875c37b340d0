// Usage: node verify.js JWK-FILE JWS-FILE. Prints "valid" or "invalid".
import { readFileSync } from 'node:fs';
import { ml_dsa44, ml_dsa65, ml_dsa87 } from '@noble/post-quantum/ml-dsa.js';

const schemes = { 'ML-DSA-44': ml_dsa44, 'ML-DSA-65': ml_dsa65, 'ML-DSA-87': ml_dsa87 };
const decode = (text) => Buffer.from(text, 'base64url');

const jwk = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const [header, payload, signature] = readFileSync(process.argv[3], 'utf8').split('.');
const { alg, kid } = JSON.parse(decode(header));

const valid =
  jwk.kty === 'AKP' && alg === jwk.alg && kid === jwk.kid &&
  schemes[alg].verify(decode(signature), Buffer.from(`${header}.${payload}`), decode(jwk.pub));
console.log(valid ? 'valid' : 'invalid');
