import type { Call, Context } from './call.js';
import { REDESCRIBE } from './conditions.js';
import { pinned } from './object-metadata.js';
import { findObject } from './read-calls.js';
import { describeTags, TAGGING, tagsOf, type Tag } from './tags.js';
import { malformedXml, RequestElement, result } from './xml.js';

async function replaceTags({ request, operations, buckets }: Context, tags: Tag[]): Promise<void> {
  const described = describeTags(tags);
  await buckets.require(operations.objects, 'write', request.bucket);
  await operations.keys.apply(request.storeKey, REDESCRIBE, (present) => {
    const others = Object.entries(pinned(present)).filter(([name]) => name !== TAGGING);
    return { ...Object.fromEntries(others), ...described };
  });
}

const common = { selector: 'tagging', takes: ['versionId'] };

export const TAGGING_CALLS: Call[] = [
  {
    ...common,
    name: 'GetObjectTagging',
    route: 'GET object',
    operation: 'get',
    async run(context) {
      const tags = tagsOf((await findObject(context)).metadata);
      return { body: result('Tagging', { TagSet: { Tag: tags.map(([Key, Value]) => ({ Key, Value })) } }) };
    },
  },
  {
    ...common,
    name: 'PutObjectTagging',
    route: 'PUT object',
    operation: 'put',
    input: 'document',
    async run(context) {
      const document = RequestElement.parse(await context.payload.document(), 'Tagging');
      const [set, second] = document.only('TagSet').all('TagSet');
      if (!set || second) throw malformedXml('<Tagging> needs one <TagSet>.');
      const tags = set.only('Tag').all('Tag');
      await replaceTags(
        context,
        tags.map((tag) => [tag.required('Key'), tag.required('Value')]),
      );
      return {};
    },
  },
  {
    ...common,
    name: 'DeleteObjectTagging',
    route: 'DELETE object',
    operation: 'put',
    run: (context) => replaceTags(context, []).then(() => ({ status: 204 })),
  },
];
