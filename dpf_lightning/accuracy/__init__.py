"""What a tolerance asks for, what that costs, and the allowances that an error bar holds."""
