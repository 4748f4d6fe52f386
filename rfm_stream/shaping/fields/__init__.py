"""What a field is, judged by its name and by a sample of its values.

`survey` lays a sample out field by field. `vocabulary` and `words` read a field's name. `clocks`
says whether it is a time, and `judgements` whether it is an id, a counter, a label, a code or a
measurement. `lookup` finds the fields that a user names.

Both ways of reading records ask here, and for one reason their rules differ in places:

- Where a record is a *row*, each of its numbers is a column unless it is surely none, and a doubt
  is only warned of. These rules are the cautious ones. They have "column" in their names.
- Where a record holds *samples*, its time, key and names must be found with nobody to ask, so these
  rules know more words and take a name alone as a reason.

A job's columns and shape follow from these rules, so to move a word or a limit from one set to the
other changes what a new job reads.
"""
