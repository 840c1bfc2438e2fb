import { expect, test } from 'vitest';
import { tellTransactionStory, TRANSACTION_STORIES } from './stories.js';

test.each(Object.keys(TRANSACTION_STORIES))('the story "%s" is strictly serializable', async (name) => {
  const { failure } = await tellTransactionStory(name, { print: process.env.TRANSCRIPT ? console.log : undefined });
  expect(failure).toBeUndefined();
});
