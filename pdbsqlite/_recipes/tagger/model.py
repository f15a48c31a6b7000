"""The skip-chain tagger of Wick, McCallum and Miklau (2010), in the public SQL."""

from pathlib import Path

SAMPLE_TEXT = Path(__file__).with_name("sample.conll")  # made up, and model-labelled

# Labels of every fifth document are kept from training, so that the tagger has text it has never seen.
HOLD_OUT = """
ALTER TABLE token ADD COLUMN taught TEXT;
UPDATE token SET taught = truth WHERE doc_id % 5 <> 0;
"""

# Every join equates doc_id, so that each document is a model of its own.
MODEL = """
CREATE INDEX token_by_document ON token (doc_id, string);
CREATE TABLE tag AS SELECT truth AS label FROM token WHERE truth IS NOT NULL UNION SELECT 'O';

SELECT pdb_uncertain_column('token', 'label', 'SELECT label FROM tag');
SELECT pdb_feature('bias', 'SELECT label FROM token');
SELECT pdb_feature('word', 'SELECT string, label FROM token');
SELECT pdb_feature('suffix', 'SELECT substr(string, -3), label FROM token');
SELECT pdb_feature('shape', '
    SELECT string GLOB ''[A-Z]*'', string GLOB ''*[a-z]*'', string GLOB ''*[0-9]*'', label FROM token');
SELECT pdb_feature('word_before', '
    SELECT a.string, b.label FROM token b
    LEFT JOIN token a ON a.tok_id = b.tok_id - 1 AND a.doc_id = b.doc_id AND a.sent_id = b.sent_id');
SELECT pdb_feature('word_after', '
    SELECT b.string, a.label FROM token a
    LEFT JOIN token b ON b.tok_id = a.tok_id + 1 AND b.doc_id = a.doc_id AND b.sent_id = a.sent_id');
SELECT pdb_feature('transition', '
    SELECT a.label, b.label FROM token a
    JOIN token b ON b.tok_id = a.tok_id + 1 AND b.doc_id = a.doc_id AND b.sent_id = a.sent_id');
SELECT pdb_feature('skip', '
    SELECT 1 FROM token a JOIN token b USING (doc_id, string)
    WHERE a.tok_id < b.tok_id AND a.string GLOB ''[A-Z]*'' AND a.label = b.label');
"""
