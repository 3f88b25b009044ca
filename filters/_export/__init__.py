"""Write a filter as C, and check that C. Each rule's template lies beside the kernel that it restates."""
