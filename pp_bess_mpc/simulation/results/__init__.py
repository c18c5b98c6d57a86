"""From the record to what users see: the result, its bill, and the last plan."""
