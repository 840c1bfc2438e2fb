import { checkUser, checkUserName } from '../../protocol/users.js';
import type { UserControl } from '../../users/users.js';
import { parseJson, whole } from '../operations/bodies.js';
import { doneReply, jsonReply, type Commands } from './command.js';

/** This is ample for a certificate, and for a user with every byte of its prefixes escaped. */
const BODY_BYTES = 16 * 1024;

/** The verbs that manage users and certificates. AUTH changes the connection, so the session has it. */
export function userCommands(users: UserControl): Commands {
  return {
    'USER-ADD': {
      bodyBytes: BODY_BYTES,
      async run({ body, tls }) {
        const user = checkUser(parseJson(await whole(body), 'A user'));
        return jsonReply({ ...user, secret: await users.add(user, tls) });
      },
    },
    'USER-REMOVE': {
      operands: ['name'],
      options: ['report'],
      async run(request) {
        const wantsReport = request.flag('report');
        const unreached = await users.remove(checkUserName(request.operand(0).toString()), request.tls);
        return wantsReport ? jsonReply({ unreached }) : doneReply;
      },
    },
    'USER-S3-KEY': {
      operands: ['name'],
      run: async (request) =>
        jsonReply(await users.newS3Key(checkUserName(request.operand(0).toString()), request.tls)),
    },
    USERS: { run: async ({ tls }) => jsonReply(await users.list(tls)) },
    REVOKE: {
      options: ['report'],
      bodyBytes: BODY_BYTES,
      async run(request) {
        const wantsReport = request.flag('report');
        const unreached = await users.revoke(await whole(request.body), request.tls);
        return wantsReport ? jsonReply({ unreached }) : doneReply;
      },
    },
  };
}
