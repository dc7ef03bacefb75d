"""The Lua script that runs each step of the Redis queue atomically.

Its keys are a stored format:

- `job:<id>` is a hash of the job's fields.
- `due` holds the jobs that may be claimed, sorted by due time.
- `ended` holds the jobs that may be pruned, and `dead` the dead ones, sorted by when they ended.
- `running` maps a group to its running job, and `waiting:<group>` holds the group's other due jobs.
- `list:<name>` holds the newest jobs of a caller, of a tenant, or of everyone.
"""

SCRIPT = """
local p, step, given = KEYS[1], ARGV[1], cjson.decode(ARGV[2])
local now = given.now

local function field(id, name) return redis.call('HGET', p .. 'job:' .. id, name) end
local function set(id, ...) redis.call('HSET', p .. 'job:' .. id, ...) end
local function holds(claim)
    return field(claim.id, 'status') == 'running' and field(claim.id, 'token') == claim.token
end

local function release(id)
    local group = field(id, 'group')
    if not group or group == '' then return end
    local holder = redis.call('HGET', p .. 'running', group)
    redis.call('ZREM', p .. 'waiting:' .. group, id)
    if holder and holder ~= id then return end
    redis.call('HDEL', p .. 'running', group)
    local first = redis.call('ZPOPMIN', p .. 'waiting:' .. group)
    if first[1] then redis.call('ZADD', p .. 'due', first[2], first[1]) end
end

local function finish(id, status)
    set(id, 'status', status, 'completed_at', now)
    redis.call('ZREM', p .. 'due', id)
    if status == 'dead' then
        redis.call('ZADD', p .. 'dead', now, id)
    else
        set(id, 'body', '')
        redis.call('ZADD', p .. 'ended', now, id)
    end
end

if step == 'add' then
    if field(given.id, 'status') then return end
    set(given.id, 'lists', cjson.encode(given.lists), unpack(given.fields))
    redis.call('ZADD', p .. 'due', given.due_at, given.id)
    for _, name in ipairs(given.lists) do
        redis.call('ZADD', p .. 'list:' .. name, now, given.id)
        redis.call('ZREMRANGEBYRANK', p .. 'list:' .. name, 0, -1 - given.listed)
    end
elseif step == 'exchange' then
    local counted, taken = {}, {}
    for _, each in ipairs(given.outcomes) do
        if holds(each) then
            set(each.id, 'status', each.status, 'attempts', each.attempts)
            set(each.id, 'result', each.result, 'error', each.error)
            release(each.id)
            if each.due_at == '' then finish(each.id, each.status)
            else redis.call('ZADD', p .. 'due', each.due_at, each.id) end
            table.insert(counted, each.id)
        end
    end
    for _ = 1, 1000 do
        local first = redis.call('ZRANGEBYSCORE', p .. 'due', '-inf', now, 'WITHSCORES', 'LIMIT', 0, 1)
        local id = first[1]
        if not id or #taken >= given.wanted then break end
        local group = field(id, 'group')
        local holder = group and group ~= '' and redis.call('HGET', p .. 'running', group)
        if not group or (holder and holder ~= id) then
            redis.call('ZREM', p .. 'due', id)
            if group then redis.call('ZADD', p .. 'waiting:' .. group, first[2], id) end
        else
            if group ~= '' then redis.call('HSET', p .. 'running', group, id) end
            set(id, 'status', 'running', 'attempts', field(id, 'attempts') + 1)
            set(id, 'token', field(id, 'token') + 1)
            redis.call('ZADD', p .. 'due', given.lease_end, id)
            table.insert(taken, redis.call('HGETALL', p .. 'job:' .. id))
        end
    end
    return {counted, taken}
elseif step == 'renew' then
    local held = {}
    for _, each in ipairs(given.claims) do
        if holds(each) then
            redis.call('ZADD', p .. 'due', 'GT', given.lease_end, each.id)
            table.insert(held, each.id)
        end
    end
    return held
elseif step == 'cancel' then
    local status = field(given.id, 'status')
    if status ~= 'enqueued' and status ~= 'failed' then return 0 end
    finish(given.id, 'cancelled')
    release(given.id)
    return 1
elseif step == 'revive' then
    if field(given.id, 'status') ~= 'dead' then return 0 end
    set(given.id, 'status', 'enqueued', 'attempts', 0, 'completed_at', '')
    redis.call('ZREM', p .. 'dead', given.id)
    redis.call('ZADD', p .. 'due', now, given.id)
    return 1
elseif step == 'prune' then
    local old = redis.call('ZRANGEBYSCORE', p .. 'ended', '-inf', given.before, 'LIMIT', 0, 1000)
    for _, id in ipairs(old) do
        for _, name in ipairs(cjson.decode(field(id, 'lists') or '[]')) do
            redis.call('ZREM', p .. 'list:' .. name, id)
        end
        redis.call('DEL', p .. 'job:' .. id)
        redis.call('ZREM', p .. 'ended', id)
    end
    return #old
end
"""
