-- Asks the control API for password hashes. Argument: the control token.
function init(args)
    wrk.method = "POST"
    wrk.body = '{"password": "a long and dull password"}'
    wrk.headers["Authorization"] = "Bearer " .. args[1]
    wrk.headers["Content-Type"] = "application/json"
end
